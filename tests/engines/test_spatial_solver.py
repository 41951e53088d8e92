import numpy as np
import pytest
from engine_cases import Case, constant
from scipy import sparse
from scipy.sparse.linalg import splu

import ltpfloq as lf
import reference_systems as reference
from ltpfloq.engines import levels
from ltpfloq.engines.backend import FactorError
from ltpfloq.engines.factors import ScaledInverse
from ltpfloq.engines.scipy.lu import DIAGONAL_PIVOTS, superlu
from ltpfloq.engines.spatial import default_method
from ltpfloq.engines.structure import structure_of
from ltpfloq.engines.substructures import SubstructuredLU

pytestmark = pytest.mark.three_ranks


def assert_inverts(case, solver, matrix, real):
    block = np.random.default_rng(0).normal(size=(case.plain.n, 19)) * np.logspace(-20, 20, 19)
    for rhs in (block, block[:, :1], block[:, :3] * (1 + 2j)):
        for adjoint in (False, True):
            x = case.whole(solver.solve(case.mine(rhs), adjoint))
            assert np.isrealobj(x) == (real and np.isrealobj(rhs))
            residual = (matrix.conj().T if adjoint else matrix) @ x - rhs
            assert (abs(residual).max(axis=0) <= 1e-10 * abs(rhs).max(axis=0)).all()


@pytest.mark.mpi
@pytest.mark.parametrize("shift", [0.5, 0.5 + 2j])
def test_blocks_of_columns_of_any_size_are_solved(engine, shift):
    case = Case(reference.stirred_matrices(5), engine, 0)
    matrix = shift * case.E - case.L
    with case.engine.spatial_solver(case.system, shift) as solver:
        assert_inverts(case, solver, matrix, real=shift == 0.5)
        assert solver.exact
        assert solver.solves == 2 * 23
        assert solver.solve(case.mine(np.ones((25, 1)))[:, 0]).shape == (case.system.layout.size,)


def test_mumps_takes_real_columns_in_pairs(petsc):
    case = Case(reference.stirred_matrices(5), "petsc", 0)
    with case.engine.spatial_solver(case.system, 0.5, {"pc_type": "lu"}) as solver:
        assert_inverts(case, solver, 0.5 * case.E - case.L, real=True)


def test_a_preconditioner_is_made_exact_on_request(engine):
    case = Case(reference.stirred_matrices(6), engine, 0)
    matrix = (0.5 * case.E - case.L).real
    with case.engine.spatial_solver(case.system, 0.5, "ilu") as solver:
        assert not solver.exact
    with case.engine.factor(case.system.layout, matrix, "ilu") as solver:
        assert_inverts(case, solver, matrix, real=True)


@pytest.mark.mpi
@pytest.mark.parametrize("shift", [0.5, 0.5 + 2j])
def test_substructuring_solves_a_matrix_with_an_unsymmetric_pattern(engine, shift, monkeypatch):
    monkeypatch.setattr(levels, "_DENSE_FROM", 150)  # so that both kinds of panel occur
    A = reference.stirred_matrices(24).A[0] + 3 * (sparse.eye(576, k=25) - sparse.eye(576))
    case = Case(constant(A), engine, 0)
    layout, matrix = case.system.layout, (shift * sparse.identity(576) - A).tocsr()
    factors = SubstructuredLU(layout, matrix[layout.start : layout.stop], case.engine.factor)
    with ScaledInverse(factors, np.ones(layout.size)) as solver:
        assert_inverts(case, solver, matrix, real=shift == 0.5)


def test_a_band_matrix_is_not_solved_level_by_level():
    band = sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(3000, 3000), format="csc")
    lu = splu(band, permc_spec="NATURAL")
    with pytest.raises(FactorError, match="sequential"):
        levels.LevelledTriangles(lu.L, lu.U.tocsr().T, 3000)


@pytest.mark.mpi
def test_a_singular_matrix_is_refused_but_a_singular_shift_is_moved(engine):
    case = Case(constant(np.diag([0.0, -1, -2, -3])), engine, 0)
    layout = case.system.layout
    with pytest.raises(lf.ConvergenceError, match="could not be factored"):
        case.engine.factor(layout, case.L[layout.start : layout.stop])
    with case.engine.spatial_solver(case.system, 0.0) as solver:
        x = case.whole(solver.solve(np.ones((layout.size, 1))))
    np.testing.assert_allclose(x[1:, 0], [1, 1 / 2, 1 / 3], rtol=1e-4)


def test_the_factors_of_an_unstructured_mesh_store_no_zeros(data):
    plain = reference.public_matrices(data, "rail_5177")
    factors = superlu(1e-3 * plain.E[0] - plain.A[0], DIAGONAL_PIVOTS)
    assert factors.nnz <= factors.L.nnz + factors.U.nnz


def test_the_dimension_of_a_mesh_is_read_from_its_graph():
    band = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(500, 500))
    systems = [
        lf.models.paper(),
        lf.LTPSystem(band),
        lf.models.stirred(40),
        lf.models.stirred3d(24),
    ]
    assert [structure_of(system._core).dimension for system in systems] == [0, 1, 2, 3]
    assert structure_of(lf.models.membrane(60)._core).dimension == 2


@pytest.mark.slow
def test_a_large_three_dimensional_problem_gets_multigrid_whose_work_levels_off(petsc):
    counts = []
    for m in (18, 36):
        system = lf.models.stirred3d(m)
        counts.append(lf.check_solver(system, "gamg", harmonics=1))
        assert counts[-1].adjoint_error < 1e-10
    assert counts[1].iterations[0] <= 1.5 * counts[0].iterations[0]
    case = Case(reference.stirred3d_matrices(36), "petsc", 0)
    assert default_method(case.engine, case.system) == "gamg"
    with case.engine.spatial_solver(case.system, 0.5) as solver:
        assert not solver.exact
