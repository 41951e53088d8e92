import numpy as np
import pytest
from engine_cases import Case, general

import ltpfloq as lf
import reference_systems as reference
from ltpfloq.engines.selection import select_engine

pytestmark = pytest.mark.three_ranks
SCRIPT = """
import numpy as np, ltpfloq as lf
from ltpfloq.engines.selection import select_engine
system = lf.models.stirred(4)._core
with select_engine(system).shifted_solver(system, 1) as solver:
    solver.set_shift(1.0)
    solver.solve(np.ones((1, 16, 3)))
"""


def iterations(case, options):
    with case.engine.shifted_solver(case.system, case.N, options) as solver:
        case.assert_solves(solver, 0.3 + 2j)
        assert solver.rung.kind == "block-diagonal"
        return solver.iterations


def test_options_reach_the_solvers_and_leave_no_trace(petsc):
    case = Case(general(), "petsc", 2)
    before = petsc.Options().getAll()
    none, lu = (iterations(case, {"-ltp_pc_type": kind}) for kind in ("none", "lu"))
    assert none > 2 * lu
    assert iterations(case, {"ksp_type": "bcgs"}) < 0.8 * lu  # two products an iteration
    assert petsc.Options().getAll() == before


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{"ksp_max_it": 1}, {"ksp_type": "bicg"}])
def test_options_that_cannot_work_are_escaped(petsc, options):
    case = Case(general(), "petsc", 1)
    with case.engine.shifted_solver(case.system, 1, options) as solver:
        case.assert_solves(solver, 1j)
        assert solver.rung.kind == "direct"


@pytest.mark.mpi
@pytest.mark.parametrize("options", [{"ksp_type": "gmers"}, {"pc_type": "iul"}])
def test_a_misspelt_type_is_an_input_error(petsc, options):
    with pytest.raises(lf.InputError, match=r"gmers|iul"):
        iterations(Case(general(), "petsc", 1), options)


def test_a_script_takes_options_and_log_view_from_its_command_line(petsc, run_python):
    run = run_python("-c", SCRIPT, "-ltp_ksp_type", "gcr", "-ltp_ksp_view", "-log_view")
    assert run.returncode == 0, run.stderr
    assert "type: gcr" in run.stdout
    assert "shifted solves" in run.stdout
    assert "preconditioner set-up" in run.stdout


class Shell:
    """Wraps a Mat, and fails on rank 0 once told to."""

    def __init__(self, mat):
        self.mat, self.broken = mat, False

    def mult(self, _, x, y):
        self.mat.mult(x, y)
        if self.broken and self.mat.comm.rank == 0:
            raise OSError("the mesh is gone")

    def multTranspose(self, _, x, y):
        self.mat.multTranspose(x, y)


@pytest.mark.mpi
def test_a_matrix_free_system_is_solved_and_its_failure_is_shared(petsc):
    plain = reference.stirred_matrices(3)
    case = Case(plain, "petsc", 1)
    layout = case.system.layout
    with case.engine.matrix(layout, plain.A[0][layout.start : layout.stop]) as assembled:
        shell = Shell(assembled.mat)
        mean = petsc.Mat().createPython(assembled.mat.getSizes(), shell)
        mean.setUp()
        system = lf.LTPSystem({**plain.A, 0: mean}, omega=plain.omega)._core
        engine = select_engine(system)
        with pytest.raises(lf.InputError, match="matrix-free"):
            engine.shifted_solver(system, 1, "direct")
        with engine.spatial_solver(system, 2.0, exact=True) as spatial:
            x = case.whole(spatial.solve(np.ones((layout.size, 1))))
            np.testing.assert_allclose(2 * x - plain.A[0] @ x, 1.0)
        with engine.shifted_solver(system, 1) as solver:
            case.assert_solves(solver, 1 + 1j)
            shell.broken = True
            with pytest.raises(lf.ConvergenceError):
                solver.solve(case.mine(case.random()))
        mean.destroy()
