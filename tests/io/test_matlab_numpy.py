"""MATLAB and NumPy files, and the rule that says which variable is which."""

import io
import struct
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_checks import A1, A, B, C, D, E, assert_holds, on_root, whole

import ltpfloq as lf
from ltpfloq.io.formats import open_variables

pytestmark = pytest.mark.three_ranks
SNAPSHOTS = np.stack([A + np.cos(2 * np.pi * j / 8) * A1 for j in range(8)], axis=2)


def cell(items):
    array = np.empty((1, len(items)), dtype=object)
    for j, item in enumerate(items):
        array[0, j] = item
    return array


def write_hdf5(path, variables):
    """The layout that the files written by MATLAB in the public data have."""
    h5py = pytest.importorskip("h5py")

    def stored(array):
        if not np.iscomplexobj(array):
            return array
        return np.rec.fromarrays([array.real, array.imag], names="real,imag")

    def put(group, name, value):
        if sp.issparse(value):
            value, node = sp.csc_matrix(value), group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype("u8")
            if value.nnz:
                node["ir"], node["data"] = value.indices.astype("u8"), stored(value.data)
        elif getattr(value, "dtype", None) == np.dtype(object):
            items = group.file.require_group("#refs#")
            links = [[put(items, f"{name}{j}", item).ref] for j, item in enumerate(value[0])]
            node = group.create_dataset(name, data=links, dtype=h5py.ref_dtype)
        else:
            node = group.create_dataset(name, data=stored(np.atleast_2d(value).T))
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=["v5", "v7", "v7.3", "npz"])
def load(request, tmp_path):
    def write_and_load(variables, **options):
        path = tmp_path / ("system.npz" if request.param == "npz" else "system.mat")
        if request.param == "npz":
            plain = {k: v.toarray() if sp.issparse(v) else v for k, v in variables.items()}
            np.savez(path, **plain)
        elif request.param == "v7.3":
            write_hdf5(path, variables)
        else:
            scipy.io.savemat(path, variables, do_compression=request.param == "v7")
        return lf.load_system(path, **options)

    write_and_load.form = request.param
    return write_and_load


@pytest.fixture
def mat(tmp_path):
    def write_and_load(variables, **options):
        scipy.io.savemat(tmp_path / "system.mat", variables)
        return lf.load_system(tmp_path / "system.mat", **options)

    return write_and_load


def test_every_kind_of_matrix_under_names_in_either_case(load):
    variables = {"a": sp.csc_matrix(A + 1j * A1), "E": sp.csc_matrix(E), "b": B.astype("u1")}
    system = load({**variables, "C": C > 0, "d": sp.csc_matrix((3, 2))})
    assert_holds(system, A=A + 1j * A1, E=E, B=B, C=1.0 * (C > 0), D=0 * D)
    assert system.omega is None


def test_ports_may_be_stored_either_way_round_or_be_absent(load):
    assert_holds(load({"A": A, "B": B.T, "C": C.T, "D": 0.0}), B=B, C=C, D=0 * D)
    assert_holds(load({"A": A, "B": B[:, 0], "C": C[0][:, None]}), B=B[:, :1], C=C[:1])
    bare = load({"A": A, "B": np.zeros((0, 0)), "E": np.zeros((0, 0))})
    assert (bare.n, bare.inputs, bare.outputs) == (5, 0, 0)


@pytest.mark.parametrize("timing", [{"T": 4.0}, {"Period": 4}, {"omega": np.pi / 2}])
def test_snapshots_along_the_last_axis(load, timing):
    assert_holds(load({"A": SNAPSHOTS, **timing}), t=0.3, A=A + np.cos(0.15 * np.pi) * A1)


def test_snapshots_in_a_cell_array(load):
    variables = {"A": cell([sp.csc_matrix(SNAPSHOTS[..., j]) for j in range(8)]), "omega": 1.0}
    if load.form == "npz":
        with pytest.raises(lf.InputError, match="variable A is a pickled object"):
            load(variables)
    else:
        assert_holds(load(variables), t=0.3, A=A + np.cos(0.3) * A1)


def test_snapshots_with_time_first_and_at_uneven_times(mat):
    t = np.array([0.1, 0.9, 2.0, 3.3, 4.1, 5.0, 5.9])
    sines = np.sin(t)[:, None, None]
    system = mat({"A": A + sines * A1, "B": sines * B, "C": sines * C, "t": t}, omega=1.0)
    assert_holds(system, t=0.3, A=A + np.sin(0.3) * A1, B=np.sin(0.3) * B, C=np.sin(0.3) * C)


def test_harmonics_without_negative_orders_make_a_real_coefficient(load):
    system = load({"A0": A, "A2": (1 - 2j) * A1, "omega": 3.0})
    assert_holds(system, t=0.2, A=A + (2 * np.cos(1.2) + 4 * np.sin(1.2)) * A1)
    assert system._core.real


def test_negative_harmonics_and_cosine_terms(mat):
    system = mat({"A0": A, "A1": A1, "Am2": E, "omega": 3.0})
    assert_holds(system, t=0.2, A=A + np.exp(0.6j) * A1 + np.exp(-1.2j) * E)
    system = mat({"A_0": A, "A_c1": A1, "A_s2": E, "C0": C.T, "C1": 1j * C.T, "omega": 3.0})
    assert_holds(system, 0.2, A=A + np.cos(0.6) * A1 + np.sin(1.2) * E, C=(1 - 2 * np.sin(0.6)) * C)


def test_other_names_and_a_period_given_by_the_caller(mat):
    variables = {"J0": A, "J1": A1, "M": E, "E": A1, "b": B, "cycle": 2 * np.pi}
    system = mat(variables, names={"A": "J", "E": "M", "B": None, "period": "cycle"})
    assert_holds(system, t=0.2, A=A + 2 * np.cos(0.2) * A1, E=E)
    assert system.inputs == 0
    assert mat({"A0": A, "A1": A1, "T": 1.0}, period=3.0).period == pytest.approx(3.0)
    assert_holds(mat({"A": E, "A0": A, "A1": A1, "T": 1}, names={"A": "A*"}), A=A + 2 * A1)
    assert_holds(mat({"A": E, "A0": A, "A1": A1, "T": 1}, names={"A": "A"}), A=E)


def test_a_structure_and_channel_names(mat):
    names = {"input_names": cell(["heater", "=fan"]), "output_names": ["T1", "T22", "é"]}
    system = mat({"sys": {"A": A, "B": B, "C": C, **names}, "note": "hello"})
    assert_holds(system, A=A, B=B, C=C)
    assert (system.input_names, system.output_names) == (("heater", "=fan"), ("T1", "T22", "é"))
    assert_holds(mat({"one": {"A": A}, "two": {"A": E}}, names={"A": "two.A"}), A=E)


def test_second_order_form(mat):
    system = mat({"M": E, "D": A1, "K": -A, "B": B, "C": C}, names={"damping": "D"})
    zero, unit = np.zeros((5, 5)), np.eye(5)
    assert_holds(system, A=np.block([[zero, unit], [A, -A1]]), B=np.vstack([0 * B, B]), D=0 * D)
    assert_holds(system, E=np.block([[unit, zero], [zero, E]]), C=np.hstack([C, 0 * C]))


def test_other_quantities_called_T_or_omega_are_left_alone(mat):
    assert mat({"A": A, "T": E, "omega": np.arange(4.0), "B1": B}).omega is None


def test_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"A": sp.csc_matrix(A), "B": B}, format="4")
    assert_holds(lf.load_system(tmp_path / "old.mat"), A=A, B=B)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia"])
def test_a_folder_of_sparse_npz_and_npy(tmp_path, form):
    sp.save_npz(tmp_path / "A.npz", sp.csr_matrix(A).asformat(form))
    np.save(tmp_path / "B.npy", B)
    assert_holds(lf.load_system(tmp_path), A=A, B=B)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"J": A, "B": B}, {}, "has no matrix A; it holds J, B"),
        ({"A": A}, {"names": {"B": "G"}}, "no variable 'G' for B"),
        ({"A": A}, {"names": {"dampng": "G"}}, "did you mean 'damping'"),
        ({"A": B}, {}, r"variable A must be square .* \(5, 2\)"),
        ({"A": A, "B": D}, {}, r"variable B is \(3, 2\), which does not fit"),
        ({"A": A, "B": B, "C": C, "D": D.T}, {}, r"system.mat: D must have shape \(3, 2\)"),
        ({"A": "text"}, {}, "variable A must be a matrix of numbers, but is text"),
        ({"A": np.where(E == 2, np.nan, A)}, {}, "variable A holds nan in row 2, column 2"),
        ({"A": SNAPSHOTS}, {}, "A varies in time, but there is no period"),
        ({"A": SNAPSHOTS, "T": -1.0}, {}, "variable T, the period, must be positive"),
        ({"A": SNAPSHOTS, "T": 1.0, "omega": 1.0}, {}, "give different periods"),
        ({"A": SNAPSHOTS, "T": 1.0, "times": [0, 0.5]}, {}, "8 snapshots but 2 times"),
        ({"A": SNAPSHOTS, "T": 8, "t": np.arange(8)}, {"period": 9}, "for the period 8"),
        ({"A": cell([A, B]), "T": 1.0}, {}, r"snapshot 2 is \(5, 2\)"),
        ({"A": A}, {"period": 0}, "period must be a positive"),
        ({"A": A, "A1": A1, "T": 1.0}, {}, "stands beside"),
        ({"A1": A, "A2": A1, "T": 1.0}, {}, "there is no mean A0"),
        ({"A": A, "E0": E, "E1": E}, {}, "E varies in time"),
        ({"A0": A, "A1": A1, "Ac1": A1, "T": 1.0}, {}, "mixes harmonics"),
        ({"A0": A, "A5000": A1, "T": 1.0}, {}, "is 5000, above the limit of 1024"),
        ({"M": E, "C": A1, "K": A}, {}, "C may be the damping"),
    ],
)
def test_bad_contents_are_named(mat, variables, options, message):
    with pytest.raises(lf.InputError, match=message):
        mat(variables, **options)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": A, "M": E}, "matrix M of the size of A, which is ignored"),
        ({"A": A, "A1": A1}, "variable A1 is ignored, since there is no period"),
        ({f"A{j}": SNAPSHOTS[..., j] for j in range(8)} | {"T": 1}, "look like snapshots"),
    ],
)
def test_a_likely_misreading_warns(mat, variables, message):
    with pytest.warns(lf.AccuracyWarning, match=message):
        mat(variables)


@pytest.mark.parametrize("compress", [False, True])
def test_a_truncated_matlab_file(tmp_path, compress):
    path = tmp_path / "cut.mat"
    scipy.io.savemat(path, {"A": A, "E": E}, do_compression=compress)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(lf.InputError, match=r"cut\.mat is truncated"):
        lf.load_system(path)


def test_headers_that_claim_too_much_are_refused(tmp_path):
    path = tmp_path / "huge.mat"
    for matrix, shape, message in [
        (A, (10**9, 10**9), "damaged"),
        (sp.csc_matrix(A), (2 * 10**9, 5), "must be square"),
        (sp.csc_matrix(A), (2, 5), "damaged"),
    ]:
        scipy.io.savemat(path, {"A": matrix})
        contents = path.read_bytes().replace(
            struct.pack("<2i", 5, 5), struct.pack("<2i", *shape), 1
        )
        path.write_bytes(contents)
        with pytest.raises(lf.InputError, match=message):
            lf.load_system(path)
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with pytest.raises(lf.InputError, match="more than the file holds"):
        lf.load_system(tmp_path / "huge.npz")


def test_an_hdf5_array_larger_than_memory_is_refused(tmp_path):
    write_hdf5(tmp_path / "huge.mat", {"B": B})
    with pytest.importorskip("h5py").File(tmp_path / "huge.mat", "r+") as file:
        file.create_dataset("A", (10**7, 10**7), float, chunks=(10, 10))
    with pytest.raises(lf.InputError, match="but the memory holds"):
        lf.load_system(tmp_path / "huge.mat")


def test_without_h5py_the_message_says_what_to_do(tmp_path, monkeypatch):
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(lf.InputError, match="pip install h5py"):
        lf.load_system(tmp_path / "new.mat")


def test_files_that_matlab_wrote_as_version_7_3(data):
    pytest.importorskip("h5py")
    fields = open_variables(data / "mat73/testfile1.mat", "A")["data"].value
    np.testing.assert_array_equal(fields["arr_two_three"], [[1, 2], [3, 4], [5, 6]])
    assert (fields["string_"], fields["complex_"].item()) == ("tasdfasdf", 2 + 3j)
    assert fields["cell_char_"] == ["Smith", "Sanchez", "Chung", "Peterson", "Morales", "Adams"]
    assert dict(fields["sparse_"].todok()) == {(1, 4): 6.0, (3, 7): 7.0}
    assert fields["missing_"] is None
    zero = open_variables(data / "mat73/testfile13.mat", "A")["A"].value
    assert (zero.shape, zero.nnz) == ((2, 3), 0)
    assert open_variables(data / "mat73/testfile14.mat", "A")["data"].value.shape == (3, 1, 4, 2)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("bips98_606.mat", (7135, 4, 4)),
        ("building.mat", (48, 1, 1)),
        ("cdplayer.mat", (120, 2, 2)),
        ("heat.mat", (200, 1, 1)),
        ("mna1.mat", (578, 9, 0)),
        ("pde.mat", (84, 1, 1)),
        ("rail_371.mat", (371, 7, 6)),
        ("rail_1357", (1357, 7, 6)),
        ("rail_1357/rail_1357_c60", (1357, 7, 6)),
        ("rail_5177.mat", (5177, 7, 6)),
        ("rail_20209.mat", (20209, 7, 6)),
    ],
)
def test_every_public_system_loads(data, name, sizes):
    system = lf.load_system(data / "lti" / name)
    assert (system.n, system.inputs, system.outputs) == sizes


@pytest.mark.parametrize("name", ["building", "pde"])
def test_integer_matrices_give_the_published_response(data, name):
    system = lf.load_system(data / f"lti/{name}.mat")
    w, published = (open_variables(data / f"lti/{name}.mat", "A")[k].vector() for k in ("w", "mag"))
    a, b, c = (whole(system, role) for role in "ABC")
    found = [abs(c @ np.linalg.solve(1j * x * np.eye(system.n) - a, b)).item() for x in w[::10]]
    np.testing.assert_allclose(found, published[::10], rtol=1e-6)


@pytest.mark.mpi
def test_every_form_on_several_ranks(shared_tmp):
    path = shared_tmp / "system.mat"
    waves = {"E0": E, "Ec1": A1 / 9, "C0": C, "C1": 1j * C, "D": D, "omega": 1.0}
    on_root(lambda: scipy.io.savemat(path, {"A": SNAPSHOTS, "B": sp.csc_matrix(B), **waves}))
    system = lf.load_system(path)
    assert_holds(system, 0.3, A=A + np.cos(0.3) * A1, E=E + np.cos(0.3) * A1 / 9, B=B, D=D)
    assert_holds(system, 0.3, C=(1 - 2 * np.sin(0.3)) * C)
    on_root(lambda: scipy.io.savemat(path, {"A": [[-2.0]], "B": 3.0, "C": 4.0}))
    assert_holds(lf.load_system(path), A=[[-2.0]], B=[[3.0]], C=[[4.0]])
