"""Solves with a structure's displacement matrix, against SciPy's on the whole matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from elastic_block import elastic_block, structure
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigsh, splu, spsolve

import ltpfloq as lf
from ltpfloq.engines.selection import select_engine

pytestmark = pytest.mark.mpi
M, K, MOTIONS = elastic_block()
SKEW = sp.triu(K, 1) - sp.triu(K, 1).T


def solver_for(system, whole, solver=None, shift=0.0, hermitian=True):
    core = system._core
    layout = core.second_order.layout
    rows = sp.csr_matrix(whole)[layout.start : layout.stop]
    return select_engine(core).stiffness_solver(core, rows, shift, solver, hermitian=hermitian)


def assert_inverts(solver, system, whole, tol):
    layout = system._core.second_order.layout
    own = slice(layout.start, layout.stop)
    real = np.random.default_rng(0).standard_normal((layout.n, 3))
    for rhs, adjoint in ((real, False), (real, True), (real[:, 0] + 1j * real[:, 1], True)):
        matrix = whole.conj().T if adjoint else whole
        truth = spsolve(matrix.tocsc().astype(complex), rhs)
        found = solver.solve(rhs[own], adjoint)
        assert np.iscomplexobj(found) == (np.iscomplexobj(rhs) or np.iscomplexobj(whole))
        np.testing.assert_allclose(found, truth[own], rtol=0, atol=tol * np.abs(truth).max())


@pytest.mark.parametrize(
    ("whole", "hermitian"),
    [
        (K, True),
        (K - 1e9 * M, True),
        (K + 1e-3j * SKEW, True),
        (K + 0.1 * SKEW, False),
        (K + 0.1 * SKEW, True),
        (K + 1e8j * M, False),
        (K + sp.diags(1e30 * (np.arange(K.shape[0]) == 5)), True),
    ],
    ids=["definite", "indefinite", "complex", "circulatory", "mistaken", "damped", "penalty"],
)
@pytest.mark.parametrize("solver", [None, {"mat_mumps_icntl_14": 30}], ids=["default", "mumps"])
def test_factors_invert(engine, whole, hermitian, solver):
    if solver and engine == "scipy":
        pytest.skip("PETSc's options need PETSc")
    system = structure(M, K, engine=engine)
    with solver_for(system, whole, solver, hermitian=hermitian) as inverse:
        assert inverse.exact
        assert_inverts(inverse, system, whole, 1e-8)


def test_the_pivots_tell_whether_it_is_definite(engine):
    system = structure(M, K, engine=engine)
    for whole, truth in ((K, True), (K - 1e9 * M, False)):
        with solver_for(system, whole) as inverse:
            if system._core.team.size == 1:
                assert inverse.definite is truth
            else:  # MUMPS tells only of an odd number of negative pivots
                odd = np.linalg.slogdet(whole.toarray())[0] < 0
                assert inverse.definite is (False if odd else None)


def test_a_fine_beam_is_not_mistaken_for_a_failure(engine):
    n = 1500  # the condition number is 1e13
    curvature = sp.diags([1.0, -2.0, 1.0], [-2, -1, 0], (n, n)) * n**2
    beam = (curvature.T @ curvature).tocsr()
    system = structure(sp.identity(n), beam, engine=engine)
    with solver_for(system, beam) as inverse:
        rows = system._core.second_order.layout.size
        deflection = system._core.team.max(inverse.solve(np.ones(rows)).max())
    assert deflection == pytest.approx(1 / 8, rel=5e-3)


def test_multipliers_put_zeros_on_the_diagonal(engine):
    tie = sp.csr_matrix(([1e9, -1e9], ([0, 0], [3, 200])), (1, K.shape[0]))
    whole = sp.bmat([[None, tie], [tie.T, K]], "csr")
    system = structure(sp.block_diag([[[0.0]], M]), whole, engine=engine)
    with solver_for(system, whole) as inverse:
        assert_inverts(inverse, system, whole, 1e-8)


@pytest.mark.three_ranks
@pytest.mark.parametrize("hermitian", [True, False])
def test_multigrid_uses_the_rigid_motions(petsc, hermitian):
    mass, stiffness, motions = elastic_block((31, 2, 2))  # two ranks split a node
    whole = stiffness + (not hermitian) * 1e-5 * sp.triu(stiffness, 1)
    options = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 100}
    iterations = []
    for given in (np.c_[motions, motions[:, 0]], None):
        system = structure(mass, stiffness, given)
        with solver_for(system, whole, options, hermitian=hermitian) as inverse:
            assert not inverse.exact
            assert_inverts(inverse, system, whole, 1.0 if given is None else 1e-2)
            iterations.append(inverse.iterations)
    assert iterations[0] < iterations[1] or not hermitian


@pytest.mark.parametrize("name", ["lu", "direct", "ilu", "gamg", "time-sweep"])
def test_every_name_serves(engine, name):
    system = structure(M, K, MOTIONS, engine)
    if (engine, name) == ("scipy", "gamg"):
        with pytest.raises(lf.InputError, match="gamg"):
            solver_for(system, K, name)
        return
    with solver_for(system, K, name) as inverse:
        assert_inverts(inverse, system, K, 1e-3)


def _whole_lu(rows, comm, transposed=True):
    pieces = [rows] if comm is None else comm.allgather(rows)
    factors = splu(sp.vstack(pieces).tocsc())
    start = sum(piece.shape[0] for piece in pieces[: comm.rank if comm else 0])

    def apply(block, adjoint):
        whole = block if comm is None else np.vstack(comm.allgather(block))
        answer = factors.solve(whole, "H" if adjoint and transposed else "N")
        return answer[start : start + len(block)]

    return apply


class FirstOrder:
    def spatial(self, shift, rows, comm):
        self.seen = shift, rows.shape[1]
        return _whole_lu(rows, comm)


class Displacements:
    def __init__(self, transposed=True):
        self.transposed = transposed

    def stiffness(self, rows, comm):
        self.seen = rows.shape[1]
        return _whole_lu(rows, comm, self.transposed)


def test_each_kind_of_plugin_gets_its_own_matrix(engine):
    damping = 1e-6 * (K + 30 * SKEW)
    system, whole = structure(M, K, engine=engine, damping=damping), K + 50 * damping + 2500 * M
    for plugin, seen in ((FirstOrder(), (50.0, system.n)), (Displacements(), system.n // 2)):
        with solver_for(system, whole, plugin, 50.0, hermitian=False) as inverse:
            assert_inverts(inverse, system, whole, 1e-6)
            assert inverse.iterations <= 5
        assert plugin.seen == seen


def test_check_solver_covers_the_stiffness(engine):
    system = structure(M, K + 0.01 * SKEW, engine=engine)
    assert lf.check_solver(system, Displacements()).iterations == (1, 1)
    report = lf.check_solver(system, Displacements(transposed=False))
    assert "on the stiffness its adjoint is off" in report.problems[0]
    with pytest.raises(lf.InputError, match="second-order"):
        lf.check_solver(lf.LTPSystem(-K, engine=engine), Displacements())


@pytest.mark.parametrize("solver", [None, "gamg", FirstOrder, Displacements])
def test_every_solver_gives_the_same_growth(petsc, solver):
    """All matrices share their modes, so the first one obeys a damped Mathieu equation."""
    mass, stiffness, motions = elastic_block((20, 2, 3))
    w = eigsh(stiffness.tocsc(), 1, mass.tocsc(), sigma=0, v0=motions[:, 1])[0][0] ** 0.5

    def mathieu(t, x):
        return np.r_[x[2:], -0.02 * x[2:] - (1 + 0.2 * np.cos(2 * t)) * x[:2]]

    end = solve_ivp(mathieu, (0, np.pi), [1, 0, 0, 1], rtol=1e-11, atol=1e-13).y[:, -1]
    growth = w * np.log(abs(np.linalg.eigvals(end.reshape(2, 2))).max()) / np.pi
    pulsing = [stiffness, (0.2 * stiffness, lambda t: np.cos(2 * w * t))]
    system = lf.LTPSystem.second_order(
        mass, 0.02 / w * stiffness, pulsing, omega=2 * w, rigid_motions=motions
    )
    modes = lf.rightmost_modes(system, count=1, solver=solver() if callable(solver) else solver)
    assert modes.route == "projection"
    assert modes.exponents[0].real == pytest.approx(growth, rel=1e-7)
