import numpy as np
import pytest
from engine_cases import Case, constant, general, rescaled
from scipy import linalg, sparse

import ltpfloq as lf
import reference_systems as reference
from ltpfloq.engines.assembly import HarmonicRows
from ltpfloq.engines.harmonic_operator import HarmonicOperator, assembly_pays

pytestmark = pytest.mark.three_ranks
NAMES = ["lu", "ilu", "gamg", "hypre", "gauss-seidel", "time-sweep", "direct"]
# Without pivoting, the LU of these blocks loses most digits, though no pivot is zero.
TINY_PIVOTS = sparse.kron(
    sparse.identity(3), sparse.csr_matrix([[1e-13, 1, 0.3], [1, 1e-13, 0.7], [0.9, 0.2, 1e-13]])
).tocsr()


@pytest.mark.mpi
@pytest.mark.parametrize("assembled", [True, False])
def test_the_operator_is_the_hill_matrix(engine, assembled):
    case = Case(general(), engine, 3)
    x = case.random(2)
    with HarmonicOperator(case.engine, case.system, 3, assembled) as operator:
        for adjoint in (False, True):
            image = operator.shifted(0.3 + 2j, case.mine(x), adjoint)
            expected = (case.matrix(0.3 + 2j, adjoint) @ x.reshape(2, -1).T).T.reshape(x.shape)
            np.testing.assert_allclose(case.whole(image), expected, atol=1e-12)


def test_sizes_past_the_index_type_are_refused_before_assembly(engine):
    case = Case(general(), engine, 0)
    with pytest.raises(lf.InputError, match="can index"):
        HarmonicRows(case.system, 3, index_limit=200)
    with pytest.raises(lf.InputError, match="harmonics"):
        case.engine.shifted_solver(case.system, 2**62 // 23)


@pytest.mark.parametrize("name", NAMES)
def test_each_solver_solves_without_a_fallback(engine, name):
    case = Case(general(), engine, 3)
    if name in ("gamg", "hypre") and name not in case.engine.methods:
        with pytest.raises(lf.InputError, match=name):
            case.engine.shifted_solver(case.system, 3, name)
        return
    with case.engine.shifted_solver(case.system, 3, name) as solver:
        first = solver.rung
        case.assert_solves(solver, 0.3 + 2j, columns=2)
        assert solver.rung == first
        assert solver.solves == 4


@pytest.mark.mpi
@pytest.mark.parametrize("name", [None, "lu", "ilu"])
def test_a_rank_may_own_no_rows(engine, name):
    case = Case(general(n=2), engine, 2)
    with case.engine.shifted_solver(case.system, 2, name) as solver:
        case.assert_solves(solver, 0.3 + 2j, columns=2)


@pytest.mark.parametrize("name", ["lu", "ilu", "direct"])
@pytest.mark.parametrize(("equations", "time"), [(1e8, 1e8), (1e-8, 1e-8), (1e-8, 1e8)])
def test_units_change_neither_the_answer_nor_the_work(engine, name, equations, time):
    counts = []
    for plain, unit in ((general(), 1.0), (rescaled(general(), equations, time), time)):
        case = Case(plain, engine, 2)
        with case.engine.shifted_solver(case.system, 2, name) as solver:
            case.assert_solves(solver, unit * (0.3 + 2j))
            counts.append(solver.iterations)
    assert abs(counts[0] - counts[1]) <= 2


@pytest.mark.parametrize(("name", "time"), [(None, 1e8), (None, 1e-8), ("lu", 1.0), ("ilu", 1.0)])
def test_a_saddle_point_is_solved(engine, name, time):
    case = Case(rescaled(reference.stokes_matrices(4), 1 / time, time), engine, 2)
    with case.engine.shifted_solver(case.system, 2, name) as solver:
        case.assert_solves(solver, time * (-0.4 + 1j))


@pytest.mark.mpi
def test_a_tiny_pivot_is_avoided(engine):
    A = TINY_PIVOTS
    case = Case(constant(A), engine, 0)
    layout = case.system.layout
    rhs = np.arange(9.0)[:, None]
    with case.engine.inverse(layout, A[layout.start : layout.stop], "lu", {}) as inverse:
        x = case.whole(inverse.solve(case.mine(rhs)))
    np.testing.assert_allclose(A @ x, rhs, atol=1e-13)


def test_the_unpivoted_lu_of_petsc_is_verified_and_replaced(petsc):
    case = Case(constant(-TINY_PIVOTS), "petsc", 0)
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    with pytest.raises(lf.ConvergenceError, match="could not be factored"):
        case.engine.factor(case.system.layout, -case.L, options)
    with case.engine.shifted_solver(case.system, 0, options) as solver:
        case.assert_solves(solver, 1e-15, tol=1e-13)


@pytest.mark.parametrize(("name", "shift"), [("bips98_606", 0.1 + 4j), ("mna1", 1e6 + 6e12j)])
def test_public_descriptor_models_are_solved(engine, data, name, shift):
    case = Case(reference.public_matrices(data, name), engine, 0)
    rhs = case.plain.B.T[:2, :, None] + 0j
    with case.engine.shifted_solver(case.system, 0) as solver:
        solver.set_shift(shift)
        x = solver.solve(rhs)[:, :, 0].T
    expected = sparse.linalg.splu(case.matrix(shift).tocsc()).solve(rhs[:, :, 0].T)
    np.testing.assert_allclose(case.plain.C @ x, case.plain.C @ expected, rtol=1e-6, atol=1e-20)


@pytest.mark.mpi
@pytest.mark.parametrize("exponent", [0.0, -2.0])
def test_a_shift_that_is_an_exponent_gives_its_eigenvector(engine, exponent):
    case = Case(constant(np.diag([0.0, -1, -2, -3, -4])), engine, 0)
    with case.engine.shifted_solver(case.system, 0) as solver:
        solver.set_shift(exponent)
        x = case.whole(solver.solve(case.mine(np.ones((1, 5, 1))))).ravel()
    np.testing.assert_allclose(abs(x) / abs(x).max(), np.arange(5) == -exponent, atol=1e-9)


@pytest.mark.parametrize("name", ["lu", "direct"])
def test_a_periodic_exponent_as_the_shift_gives_its_eigenfunction(engine, name):
    case = Case(reference.paper_matrices(12), engine, 2)
    rhs = case.random()
    with case.engine.shifted_solver(case.system, 2, name) as solver:
        solver.set_shift(-1.0)
        x = solver.solve(rhs).ravel()
    assert linalg.norm(x) > 1e10
    assert linalg.norm(case.matrix(-1.0) @ x) < 1e-9 * linalg.norm(x)


@pytest.mark.mpi
def test_a_singular_pencil_is_an_error_on_all_ranks(engine):
    case = Case(constant(np.diag([-1.0, -2, 0]), np.diag([1.0, 1, 0])), engine, 0)
    with case.engine.shifted_solver(case.system, 0) as solver:
        solver.set_shift(1j)
        with pytest.raises(lf.ConvergenceError, match="singular"):
            solver.solve(case.mine(case.random()))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["lu", "direct"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_correction_equation_is_well_posed_at_an_exponent(engine, name, adjoint):
    case = Case(general(n=7), engine, 2)
    values, lefts, rights = linalg.eig(case.L.toarray(), case.E.toarray(), left=True)
    i = np.argmin(abs(values + 1))
    p, q = (vectors[:, i].reshape(1, 7, 5) for vectors in (rights, lefts))
    rhs = case.random(2)
    with case.engine.shifted_solver(case.system, 2, name) as solver:
        solver.set_shift(values[i])
        t = solver.correct(case.mine(rhs), case.mine(p), case.mine(q), 1e-10, adjoint)
    column, row = case.E @ p.ravel(), case.E.conj().T @ q.ravel()
    if adjoint:
        column, row = row, column
    K = case.matrix(values[i], adjoint).toarray()
    bordered = np.block([[K, column[:, None]], [row.conj(), 0]])
    expected = linalg.solve(bordered, np.pad(rhs.reshape(2, -1).T, ((0, 1), (0, 0))))[:-1]
    np.testing.assert_allclose(case.whole(t).reshape(2, -1).T, expected, atol=1e-7)


def test_a_solution_held_by_a_few_stiff_states_is_accepted_at_the_level_of_rounding(engine):
    plain = reference.manufactured(1, 48, "stiff", mass=True).plain
    case = Case(constant(plain.A[0], plain.E[0]), engine, 0)
    rhs = case.random()
    with case.engine.shifted_solver(case.system, 0) as solver:
        solver.set_shift(-0.0125)
        x = solver.solve(rhs).ravel()
    expected = np.linalg.solve(case.matrix(-0.0125).toarray(), rhs.ravel())
    assert linalg.norm(x - expected) < 1e-3 * linalg.norm(expected)  # the condition is 4e12


def test_the_operator_is_assembled_only_where_that_was_measured_to_pay():
    plain = reference.stirred_matrices(3)
    square = [plain.A[0], (plain.A[1], lambda t: np.sign(np.sin(t)))]
    assert assembly_pays(plain.system()._core, 8)
    assert not assembly_pays(lf.LTPSystem(square, omega=1.0)._core, 8)


def test_the_time_sweep_stays_good_under_strong_modulation(engine):
    system = lf.models.stirred(8, stir=5, engine=engine)
    mean, sweep = (
        lf.check_solver(system, name, shift=0.1 + 0.5j, harmonics=9).iterations[0]
        for name in ("lu", "time-sweep")
    )
    assert sweep < 0.5 * mean


@pytest.mark.parametrize("name", ["lu", "direct"])
def test_the_correction_equation_survives_an_exactly_zero_pivot(engine, name):
    case = Case(constant(np.diag([-1.0, -2, -3])), engine, 0)
    mode = np.eye(1, 3).reshape(1, 3, 1)
    with case.engine.shifted_solver(case.system, 0, name) as solver:
        solver.set_shift(-1.0)
        t = solver.correct(np.ones((1, 3, 1)), mode, mode)
    np.testing.assert_allclose(t.ravel(), [0, 1, 1 / 2], atol=1e-9)


def test_factors_serve_nearby_shifts_and_not_far_ones(engine):
    case = Case(reference.stirred_matrices(10), engine, 3)
    with case.engine.shifted_solver(case.system, 3, "lu") as solver:
        for shift in (1 + 1j, 1.01 + 1j, 1 + 1.02j):
            case.assert_solves(solver, shift)
        assert solver.set_ups == 1
        case.assert_solves(solver, -3 + 2j)
        assert solver.set_ups == 2


def test_the_default_moves_on_when_iterations_climb(engine):
    case = Case(reference.stirred_matrices(10, stir=30), engine, 6)
    with case.engine.shifted_solver(case.system, 6) as solver:
        assert solver.rung.kind == "block-diagonal"
        case.assert_solves(solver, -0.3 + 0.2j)
        assert solver.rung.kind == "direct"
