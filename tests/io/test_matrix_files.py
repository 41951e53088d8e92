"""Files of one matrix each: Matrix Market and PETSc binary, alone, by stem and by folder."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_checks import A1, A, B, C, D, E, assert_holds, matrix_market, on_root, petsc_bytes

import ltpfloq as lf
from ltpfloq.io import limits, petsc_binary
from ltpfloq.io import matrix_market as reader
from ltpfloq.system.team import Team

pytestmark = pytest.mark.three_ranks
CLEAN = matrix_market(A, "{:.6e}")
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [
        (A, "general"),
        (np.arange(25).reshape(5, 5), "general"),
        (A + 1j * A1, "general"),
        (A + A.T, "symmetric"),
        (A1 - A1.T, "skew-symmetric"),
        (A + A.T + 1j * (A1 - A1.T), "hermitian"),
    ],
)
def test_what_scipy_writes(tmp_path, monkeypatch, matrix, symmetry, sparse):
    monkeypatch.setattr(reader, "_CHUNK", 50)
    stored = sp.coo_matrix(matrix) if sparse else matrix
    scipy.io.mmwrite(str(tmp_path / "m.mtx"), stored, symmetry=symmetry, precision=17)
    assert_holds(lf.load_system(tmp_path / "m.mtx"), A=matrix)


@pytest.mark.parametrize(
    "contents",
    [
        f" {CLEAN}".encode(),
        f"\n\n{CLEAN}\n\n".encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode() + b"\x1a",
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", " \n\n% note\n").replace(" ", "\t").encode(),
        CLEAN.replace("comment", "caf\xe9").encode("cp1252"),
        CLEAN.replace("e+", "D+").replace("e-", "d-").encode(),
        CLEAN.replace("e+", "+0").replace("e-", "-0").encode(),
        CLEAN.upper().rstrip().encode(),
        gzip.compress(CLEAN.encode()),
    ],
    ids=range(12),
)
def test_as_editors_and_fortran_save_it(tmp_path, contents):
    (tmp_path / "matrix").write_bytes(contents)
    assert_holds(lf.load_system(tmp_path / "matrix"), A=A)


def test_a_pattern_an_empty_matrix_and_repeated_entries(tmp_path):
    (tmp_path / "A").write_text(BANNER + "2 2 3\n1 1 1.5\n2 1 -1\n1 1 2\n")
    (tmp_path / "B").write_text(BANNER + "2 1 0\n")
    (tmp_path / "C").write_text(BANNER.replace("real", "pattern") + "1 2 1\n1 2\n")
    assert_holds(lf.load_system(tmp_path), A=[[3.5, 0], [-1, 0]], B=[[0], [0]], C=[[0, 1]])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (BANNER + "2 2 2\n1 1 1\n2 2 1,5\n", "line 4: '1,5' is not a finite number.*decimal point"),
        (BANNER + "2 2 2\n1 1 NaN\n2 2 1\n", "line 3: 'NaN' is not a finite"),
        (BANNER + "2 2 2\n1 1 1\n2 2 *****\n", "line 4: .* overflowed its field"),
        (BANNER + "2 2 2\n0 0 1\n1 1 1\n", r"line 3: \(0, 0\) is no entry .* count from 1"),
        (BANNER + "2 2 2\n1.5 1 1\n1 1 1\n", "line 3: .* is no entry"),
        (BANNER + "2 2 2\n1 1 1 0\n2 2 1 0\n", "line 3: expected 3 numbers, found 4"),
        (BANNER + "2 2 3\n1 1 1\n2 2 1\n", "truncated: it has 2 of its 3 entries"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "more than the 1 entries"),
        (CLEAN[:-4], "truncated inside its last number"),
        (BANNER + "% only this\n", "ends before the line that gives its size"),
        (BANNER + "2 2\n", "line 2: expected rows, columns and entries"),
        (BANNER + "2 2 99999999999\n1 1 1\n", "claims 99999999999 entries"),
        (BANNER + "99999999999 99999999999 1\n1 1 1\n", "above the limit of 2147483647"),
        (BANNER + "2000000000 2000000000 1\n1 1 1\n", "but the memory holds"),
        (BANNER.replace("real", "reel") + "1 1 0\n", "'reel' where real or"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both sides"),
        ("2 2 1\n1 1 1\n", "in no format that is read.*banner"),
        ("", "is empty"),
    ],
)
def test_faults_are_named(tmp_path, monkeypatch, contents, message):
    monkeypatch.setattr(limits, "memory_size", lambda: 2**34)
    (tmp_path / "bad.mtx").write_text(contents)
    with pytest.raises(lf.InputError, match=message) as caught:
        lf.load_system(tmp_path / "bad.mtx")
    assert "bad.mtx" in str(caught.value)


def test_a_truncated_gzip_file(tmp_path):
    (tmp_path / "A.gz").write_bytes(gzip.compress(CLEAN.encode())[:-12])
    with pytest.raises(lf.InputError, match=r"A\.gz is truncated"):
        lf.load_system(tmp_path / "A.gz")


@pytest.mark.parametrize("pattern", ["rod.{}", "rod_{}.mtx", "rod.{}.mtx.gz", "rod-{}.txt"])
def test_a_stem_a_folder_a_pattern_and_a_list(tmp_path, pattern):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    files = [folder / pattern.format(role) for role in "AbCE"]
    for file, matrix in zip(files, (A, B, C, E), strict=True):
        file.write_text(matrix_market(matrix))
    for stray in ("README.txt", "solver.c", "libsolver.a", "plot_A.m", "._rod.A"):
        (folder / stray).write_text("not a matrix")
    for path in (folder / "rod", folder, files[::-1], str(tmp_path / "run*" / "rod*")):
        assert_holds(lf.load_system(path), A=A, B=B, C=C, E=E)


def test_two_systems_in_a_folder_are_told_apart_by_their_stems(tmp_path):
    for name, matrix in (("rod.A", A), ("rod_fine.A", A1), ("rod_fine.E", E)):
        (tmp_path / name).write_text(matrix_market(matrix))
    assert_holds(lf.load_system(tmp_path / "rod"), A=A, E=np.eye(5))
    assert_holds(lf.load_system(tmp_path / "rod_fine"), A=A1, E=E)
    with pytest.raises(lf.InputError, match="several systems"):
        lf.load_system(tmp_path)


def test_files_with_other_names_and_numbered_files(tmp_path):
    for name, matrix in (("jacobian", A), ("mass", E), ("A0", A), ("A1", A1), ("b", B)):
        (tmp_path / f"{name}.mtx").write_text(matrix_market(matrix))
    files = [tmp_path / "mass.mtx", tmp_path / "jacobian.mtx"]
    with pytest.raises(lf.InputError, match=r"mass\.mtx does not show which matrix it is"):
        lf.load_system(files)
    assert_holds(lf.load_system(files, names={"A": "jacobian.mtx", "E": "mass"}), A=A, E=E)
    with pytest.warns(lf.AccuracyWarning, match=r"jacobian\.mtx is ignored"):
        assert_holds(lf.load_system(tmp_path, omega=1), t=0.4, A=A + 2 * np.cos(0.4) * A1, B=B)


def test_a_damaged_file_of_a_set_is_not_passed_over(tmp_path):
    (tmp_path / "rod.A").write_text(CLEAN)
    (tmp_path / "rod.E").write_text("")
    with pytest.raises(lf.InputError, match=r"rod\.E is empty"):
        lf.load_system(tmp_path)


def test_paths_that_lead_nowhere(tmp_path):
    for path, message in [
        (tmp_path / "absent.mat", r"absent\.mat: no such file"),
        (tmp_path, "holds no files"),
        ([], "empty list"),
        (3, "path must be the name of a file"),
        ("x" * 5000, "x"),
    ]:
        with pytest.raises(lf.InputError, match=message):
            lf.load_system(path)


@pytest.mark.mpi
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize(("scalar", "factor"), [(">f8", 1), (">c16", 1), (">c16", 1 + 2j)])
def test_petsc_files_of_every_build(shared_tmp, monkeypatch, index, scalar, factor, dense):
    monkeypatch.setattr(petsc_binary, "_CHUNK", 2)
    matrices = {"A": factor * A, "B": B[:, 0], "C": factor * C, "D": D[:, :1]}

    def write():
        for role, matrix in matrices.items():
            (shared_tmp / f"{role}.bin").write_bytes(petsc_bytes(matrix, index, scalar, dense))
            (shared_tmp / f"{role}.bin.info").write_text("-matload_block_size 1\n")

    on_root(write)
    system = lf.load_system(shared_tmp)
    assert_holds(system, **matrices | {"B": B[:, :1]})
    assert system._core.real == (factor == 1)


@pytest.mark.mpi
def test_what_petsc_itself_writes(shared_tmp, petsc):
    def write():
        alone = petsc.COMM_SELF
        rows = sp.csr_matrix(A + 1j * A1)
        csr = (rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data)
        objects = [
            petsc.Mat().createAIJ((5, 5), csr=csr, comm=alone),
            petsc.Vec().createWithArray(C[0] + 0j, comm=alone),
            petsc.Mat().createDense((5, 2), array=np.asfortranarray(B + 0j), comm=alone),
        ]
        viewer = petsc.Viewer().createBinary(str(shared_tmp / "all.dat"), "w", comm=alone)
        viewer.pushFormat(petsc.Viewer.Format.NATIVE)
        for item in objects:
            item.view(viewer)
            item.destroy()
        viewer.popFormat()
        viewer.destroy()

    on_root(write)
    system = lf.load_system(shared_tmp / "all.dat", names={"A": "1", "C": "2", "B": "3"})
    assert_holds(system, A=A + 1j * A1, B=B, C=C[:1])


@pytest.mark.mpi
def test_a_rank_reads_only_its_own_values(shared_tmp, monkeypatch):
    on_root(lambda: (shared_tmp / "A").write_bytes(petsc_bytes(A1)))
    counts, read = [], petsc_binary._read

    def counted(file, offset, dtype, first, count):
        counts.append(count * (dtype.kind == "f"))
        return read(file, offset, dtype, first, count)

    monkeypatch.setattr(petsc_binary, "_read", counted)
    system = lf.load_system(shared_tmp / "A")
    assert sum(counts) == 5 * len(system.rows)


@pytest.mark.mpi
def test_matrix_market_on_several_ranks(shared_tmp):
    def write():
        scipy.io.mmwrite(str(shared_tmp / "A.mtx"), sp.coo_matrix(A + A.T), symmetry="symmetric")
        scipy.io.mmwrite(str(shared_tmp / "C.mtx"), C)

    on_root(write)
    assert_holds(lf.load_system(shared_tmp), A=A + A.T, C=C)


@pytest.mark.mpi
def test_a_fault_in_the_rows_of_one_rank_is_raised_on_all(shared_tmp):
    on_root(lambda: (shared_tmp / "A").write_bytes(petsc_bytes(np.where(E == 5, np.inf, A))))
    with pytest.raises(lf.InputError, match="holds inf in row 5, column 5"):
        lf.load_system(shared_tmp / "A")


@pytest.mark.mpi
def test_ranks_that_see_different_files_all_stop(tmp_path):
    team = Team.of()
    if team.size == 1:
        pytest.skip("needs several ranks")
    folder = tmp_path / str(team.rank)
    folder.mkdir()
    for role in "AE"[: 1 + (team.rank == 0)]:
        (folder / role).write_text(CLEAN)
    with pytest.raises(lf.InputError, match="not the same on every rank"):
        lf.load_system(folder)


def test_a_real_single_precision_petsc_file_is_refused(tmp_path):
    (tmp_path / "A").write_bytes(petsc_bytes(A, scalar=">f4"))
    with pytest.raises(lf.InputError, match="double precision"):
        lf.load_system(tmp_path / "A")


@pytest.mark.parametrize(
    ("word", "value", "message"),
    [(1, 10**9, "truncated or damaged"), (4, 4, "do not add up"), (9, 7, "indices do not fit")],
)
def test_damaged_petsc_files(tmp_path, word, value, message):
    contents = bytearray(petsc_bytes(A1))
    contents[4 * word : 4 * word + 4] = value.to_bytes(4, "big")
    (tmp_path / "A").write_bytes(contents)
    with pytest.raises(lf.InputError, match=message):
        lf.load_system(tmp_path / "A")
