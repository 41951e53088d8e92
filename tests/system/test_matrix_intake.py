"""Every kind of matrix is read as the numbers it holds, and is left as it was."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import ltpfloq as lf
from ltpfloq.system.team import Team

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]

N = 7
A0, A1 = np.random.default_rng(0).integers(-3, 4, (2, N, N)) * (np.eye(N) + np.eye(N, k=2))
A0 = A0 - np.diag(np.arange(5.0, 5 + 2 * N, 2)) + np.eye(N, k=-1)
B, C = np.arange(2.0 * N).reshape(N, 2), np.cos(np.arange(3 * N)).reshape(3, N)


def transfer(A, s=1j):
    return C @ np.linalg.solve(s * np.eye(N) - A, B)


def whole(system, rows):
    return np.vstack(system._core.team.allgather(rows.toarray()))


def with_64_bit_indices(matrix):
    matrix = sp.csr_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def untidy(matrix):
    """CSR with each entry in two halves, the columns descending, and a stored zero."""
    columns = np.tile(np.r_[N - 1 : -1 : -1, N - 1 : -1 : -1], N)
    halves = np.hstack([matrix[:, ::-1] / 2] * 2).ravel()
    return sp.csr_matrix((halves, columns, 2 * N * np.arange(N + 1)))


KINDS = {
    "lists": np.ndarray.tolist,
    "int8": lambda M: M.astype(np.int8),
    "float32": lambda M: M.astype(np.float32),
    "big-endian": lambda M: M.astype(">f8"),
    "complex in type": lambda M: np.asfortranarray(M + 0j),
    "sparse integers": lambda M: sp.csr_matrix(M.astype(int)),
    "64-bit indices": with_64_bit_indices,
    "untidy rows": untidy,
    "untidy columns": lambda M: untidy(M.T).T,
    **{f: getattr(sp, f"{f}_array") for f in ("csr", "csc", "coo", "dia", "bsr", "lil", "dok")},
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_matrix_is_read_and_left_unchanged(engine, kind):
    given = KINDS[kind](A0)
    before = pickle.dumps(vars(given) if kind.startswith("untidy") else given)
    system = lf.LTPSystem(given, B, C, engine=engine)
    assert system._core.real
    np.testing.assert_allclose(system.phv(1j)[0], transfer(A0), rtol=1e-9)
    assert pickle.dumps(vars(given) if kind.startswith("untidy") else given) == before


@pytest.mark.parametrize("form", ["coo", "csr"])
def test_repeated_integer_entries_do_not_overflow(form):
    data, zeros = np.array([100, 100], np.int8), np.zeros(2, int)
    arrays = (data, (zeros, zeros)) if form == "coo" else (data, zeros, [0, 2])
    system = lf.LTPSystem(getattr(sp, f"{form}_matrix")(arrays))
    assert whole(system, system._core.A.at(0)).tolist() == [[200.0]]


def test_unsigned_integers_are_not_negated_in_their_own_type():
    system = lf.LTPSystem.second_order(*np.array([1, 2, 5], np.uint8).reshape(3, 1, 1))
    assert whole(system, system._core.A.at(0)).tolist() == [[0, 1], [-5, -2]]


def test_a_system_keeps_no_view_of_the_callers_arrays():
    A, inputs, outputs = sp.csr_matrix(A0), B.copy(), C.copy()
    system = lf.LTPSystem(A, inputs, outputs)
    A.data[:], A.indices[:], inputs[:], outputs[:] = 1, 0, 0, 0
    np.testing.assert_allclose(system.phv(1j)[0], transfer(A0), rtol=1e-9)


class Petsc:
    """Builds PETSc objects whose first rank owns no rows and whose last owns the most."""

    def __init__(self, module):
        self.module, self.made, team = module, [], Team.of()
        cuts = [0, *range(team.size - 1), N] if team.size > 1 else [0, N]
        self.rows = range(cuts[team.rank], cuts[team.rank + 1])
        self.states = (len(self.rows), N)

    def keep(self, thing):
        self.made.append(thing)
        return thing

    def mat(self, M, kind="aij", even=False):
        sizes = [self.states if size == N and not even else (None, size) for size in M.shape]
        mat = self.keep(self.module.Mat().create())
        mat.setSizes(sizes)
        mat.setType(kind)
        mat.setUp()
        for i in range(*mat.getOwnershipRange()):
            first = i if kind == "sbaij" else 0
            mat.setValues([i], range(first, M.shape[1]), M[i, first:])
        mat.assemble()
        return mat

    def vec(self, x):
        return self.keep(self.module.Vec().createWithArray(x[self.rows] + 0j, self.states))

    def shell(self, **products):
        context = type("Shell", (), {name: staticmethod(f) for name, f in products.items()})()
        mat = self.keep(self.module.Mat().createPython((self.states, self.states), context))
        mat.setUp()
        return mat

    def shell_of(self, M, transpose="multTranspose"):
        mat = self.mat(M)
        return self.shell(
            mult=lambda _, x, y: mat.mult(x, y),
            multTranspose=lambda _, x, y: getattr(mat, transpose)(x, y),
        )

    def destroy(self):
        while self.made:
            self.made.pop().destroy()


@pytest.fixture
def make(petsc):
    builder = Petsc(petsc)
    yield builder
    builder.destroy()


@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "dense"])
def test_a_mat_keeps_its_ownership_and_may_be_destroyed_afterwards(make, kind):
    A = A0 + A0.T if kind == "sbaij" else A0
    mat = make.mat(A, kind)
    system = lf.LTPSystem(mat, make.mat(B, "dense"), make.mat(C))
    assert system.rows == make.rows
    assert mat.getType().endswith(kind)
    assert mat.norm() == pytest.approx(np.linalg.norm(A))
    make.destroy()
    assert system._core.real
    np.testing.assert_allclose(system.phv(1j)[0], transfer(A), rtol=1e-9)


def test_matrices_shared_out_differently_follow_the_first(make):
    E = np.eye(N) + 0.1j * A1
    inputs = make.mat(B, even=True)
    system = lf.LTPSystem(make.mat(A0), inputs, make.mat(C, even=True), make.mat(E, even=True))
    assert system.rows == make.rows
    expected = C @ np.linalg.solve(1j * E - A0, B)
    np.testing.assert_allclose(system.phv(1j)[0], expected, rtol=1e-9)


def test_vectors_are_ports_and_settle_the_ownership(make):
    system = lf.LTPSystem(A0, make.vec(B[:, 0]), make.vec(1j * C[0]))
    assert system.rows == make.rows
    np.testing.assert_allclose(system.phv(1j)[0], 1j * transfer(A0)[:1, :1], rtol=1e-9)


@pytest.mark.parametrize("form", ["harmonics", "terms", "function", "samples", "shells"])
def test_mats_stand_in_every_form(make, form):
    def at(t):
        return make.mat(A0 + np.cos(t) * A1)

    given = {
        "harmonics": lambda: {0: make.mat(A0), 1: make.mat(A1 / 2), -1: A1 / 2},
        "terms": lambda: [A0, (make.mat(A1), np.cos)],
        "function": lambda: at,
        "samples": lambda: lf.samples(map(at, np.arange(8) * np.pi / 4)),
        "shells": lambda: [make.shell_of(A0), (make.shell_of(A1), np.cos)],
    }[form]()
    system = lf.LTPSystem(given, omega=1.0)
    A, x, expected = system._core.A, B[:, 0] + 1j * C[0], A0 + np.cos(0.4) * A1
    assert (system.rows, A.real, len(A.terms)) == (make.rows, True, 2)
    for adjoint, M in ((False, expected), (True, expected.T)):
        np.testing.assert_allclose(A.apply_at(0.4, x[make.rows], adjoint), (M @ x)[make.rows])


@pytest.mark.parametrize("kind", ["mat", "shell_of"])
def test_modes_of_distributed_input_where_a_rank_owns_no_rows(make, kind):
    # The modulation commutes with the mean, so the exponents are the mean's eigenvalues.
    mat = getattr(make, kind)(A0)
    system = lf.LTPSystem((mat, lambda t: 1 + 0.1 * np.cos(40 * t)), B, C, omega=40.0)
    modes = lf.dominant_modes(system, count=2)
    assert np.abs(modes.exponents[:, None] - np.linalg.eigvals(A0)).min(axis=1).max() < 1e-7
    assert modes.P(0.3).shape == (len(make.rows), len(modes))


def test_a_second_order_system_keeps_the_ownership_of_its_displacements(make):
    system = lf.LTPSystem.second_order(None, make.mat(A1), make.mat(-A0), B, make.mat(C))
    assert len(system.rows) == 2 * len(make.rows)
    expected = C @ np.linalg.solve(-np.eye(N) + 1j * A1 - A0, B)
    np.testing.assert_allclose(system.phv(1j)[0], expected, rtol=1e-9)


def test_a_system_outlives_the_mat_that_gave_it_a_communicator(petsc):
    world = Team.of().comm
    half = world.Split(world.rank // 2)
    mat = petsc.Mat().createAIJ((N, N), nnz=1, comm=half)
    for i in range(*mat.getOwnershipRange()):
        mat[i, i] = -2.0 - world.rank // 2
    mat.assemble()
    system, size = lf.LTPSystem(mat, B, C), half.size
    mat.destroy()
    half.Free()
    assert system._core.team.size == size
    expected = transfer((-2.0 - world.rank // 2) * np.eye(N))
    np.testing.assert_allclose(system.phv(1j)[0], expected, rtol=1e-9)


def test_unusable_petsc_objects_are_refused(make, petsc):
    destroyed, unassembled = make.mat(A0).destroy(), make.mat(A0)
    unassembled.setValue(0, 0, 1.0)
    for given, message in [
        (destroyed, "E is a PETSc object that was destroyed"),
        (make.keep(petsc.Mat().create()), "E is a PETSc object that was destroyed or never set up"),
        (unassembled, "E is a PETSc Mat that is not assembled"),
        (make.mat(A0 * np.nan), "E must be finite"),
        (make.shell(mult=lambda _, x, y: x.copy(y)), "E is a shell matrix, which needs mult and"),
        (make.shell_of(A0, "mult"), "multTranspose is not the transpose"),
        (make.shell_of(1j * A0, "multHermitian"), "multTranspose is not the transpose"),
        (lf.samples([make.shell_of(A0)]), "E is a shell matrix .* can stand only in"),
    ]:
        with pytest.raises(lf.InputError, match=message):
            lf.LTPSystem(make.mat(A0), E=given)


def test_a_shell_that_was_destroyed_is_an_error_and_no_crash(make):
    system = lf.LTPSystem(make.shell_of(A0), B, C)
    make.destroy()
    with pytest.raises(lf.InputError, match="since been destroyed"):
        system.phv(1j)
