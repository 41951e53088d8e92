"""A structure in files: it keeps its second-order form, and its numbers are read exactly."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import ltpfloq as lf
from ltpfloq.io.matrix_market import open_matrix_market
from ltpfloq.system.team import Team

N = 9
K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (N, N), "csr") * np.pi
MOTIONS = np.c_[np.ones(N), np.arange(N)]
MANIFEST = """
omega = 3.0
M = "M.npz"
K.terms = ["K.mtx", { file = "rest.mat", variable = "Kt", waveform = "cos" }]
rigid_motions = { file = "rest.mat", variable = "R" }
"""


def _write(folder, motions=MOTIONS, manifest=MANIFEST):
    sp.save_npz(folder / "M.npz", sp.identity(N, format="csr") * 2)
    scipy.io.mmwrite(folder / "K.mtx", K, symmetry="symmetric", precision=17)
    scipy.io.savemat(folder / "rest.mat", {"Kt": K / 4, "R": motions})
    (folder / "plate.toml").write_text(manifest)


@pytest.mark.mpi
def test_a_manifest_keeps_the_matrices_and_the_rigid_motions(shared_tmp):
    Team.of().on_root(lambda: _write(shared_tmp))
    parts = lf.load_system(shared_tmp / "plate.toml")._core.second_order
    own = slice(parts.layout.start, parts.layout.stop)
    np.testing.assert_allclose(parts.K.at(0.2).toarray(), (1 + np.cos(0.6) / 4) * K[own].toarray())
    np.testing.assert_array_equal(parts.rigid_motions, MOTIONS[own])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"motions": MOTIONS[1:]}, "rigid_motions needs the 9 rows"),
        ({"manifest": 'A = "K.mtx"\nrigid_motions = "K.mtx"'}, "goes with M and K"),
    ],
)
def test_misplaced_rigid_motions_are_refused(tmp_path, change, message):
    _write(tmp_path, **change)
    with pytest.raises(lf.InputError, match=message):
        lf.load_system(tmp_path / "plate.toml")


def _read(tmp_path, line):
    path = tmp_path / "one.mtx"
    path.write_text(f"%%MatrixMarket matrix coordinate real general\n3 3 2\n1 1 7\n{line}\n")
    return open_matrix_market(path).read()[1, 2]


@pytest.mark.parametrize(
    "word", ["5.", "-0.1", "+2", ".5", "1e-400", "4.9e-324", "1.7976931348623157E+308", "1" * 40]
)
def test_numbers_are_read_as_python_reads_them(tmp_path, word):
    assert _read(tmp_path, f" 02  3 {word} ") == float(word)


@pytest.mark.parametrize(
    "line", ["2 3 1e999", "2 3 1.5.5", "2 3 1e", "2 3 1 4", "0 3 1", "2 4 1", "2 4294967299 1"]
)
def test_no_part_of_a_line_is_ignored(tmp_path, line):
    with pytest.raises(lf.InputError, match="line 4"):
        _read(tmp_path, line)
