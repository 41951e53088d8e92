import importlib.util
from pathlib import Path

import numpy as np
import pytest
from engine_cases import Case, general
from scipy import sparse
from scipy.sparse.linalg import splu

import ltpfloq as lf
import reference_systems as reference
from ltpfloq.engines.checking import check_solver
from ltpfloq.engines.choice import read_choice, solver_names

pytestmark = pytest.mark.three_ranks


class BlockLU:
    """The LU of this rank's diagonal block."""

    def __init__(self, adjoint="H"):
        self.adjoint, self.closed = adjoint, 0

    def spatial(self, shift, rows, comm):
        first = 0 if comm is None else comm.scan(rows.shape[0]) - rows.shape[0]
        lu = splu(rows[:, first : first + rows.shape[0]].tocsc())

        def apply(block, adjoint):
            block[:] = lu.solve(block, self.adjoint if adjoint else "N")
            return block

        apply.close = lambda: setattr(self, "closed", self.closed + 1)
        return apply


class WholeLU:
    """A serial solver for the whole harmonic matrix."""

    def shifted(self, shift, harmonics, assemble, comm):
        lu = splu(assemble().tocsc())

        def solve(rhs, tol, adjoint):
            columns = rhs.reshape(len(rhs), -1).T
            return lu.solve(columns, "H" if adjoint else "N").T.reshape(rhs.shape)

        return solve


class Faulty:
    """Goes wrong on rank 0 alone, on its fifth call."""

    def __init__(self, fault):
        self.fault, self.calls = fault, 0

    def spatial(self, shift, rows, comm):
        def apply(block, adjoint):
            self.calls += 1
            first = comm is None or comm.rank == 0
            return self.fault(block) if first and self.calls == 5 else block

        return apply


class Zero:
    def spatial(self, shift, rows, comm):
        return lambda block, adjoint: 0 * block


@pytest.mark.mpi
def test_a_spatial_plugin_gives_the_harmonic_preconditioner(engine):
    case, plugin = Case(general(), engine, 1), BlockLU()
    with case.engine.shifted_solver(case.system, 1, plugin) as solver:
        case.assert_solves(solver, 0.3 + 2j)
        assert solver.rung.kind == "plug-in preconditioner"
    assert plugin.closed == 3


def test_a_whole_solver_serves_harmonic_and_spatial_solves(engine):
    plain = reference.stirred_matrices(5)
    case = Case(plain, engine, 2)
    with case.engine.shifted_solver(case.system, 2, WholeLU()) as solver:
        case.assert_solves(solver, 0.3 + 2j)
        assert solver.iterations == 2
    block = np.random.default_rng(0).normal(size=(25, 3))
    with case.engine.spatial_solver(case.system, 0.5, WholeLU()) as spatial:
        x = spatial.solve(block, adjoint=True)
    assert np.isrealobj(x)
    np.testing.assert_allclose(0.5 * x - plain.A[0].T @ x, block, atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("fault", "cause"),
    [(lambda x: 1 / 0, "ZeroDivision"), (lambda x: x * np.nan, "NaN"), (lambda x: x[1:], "shape")],
)
def test_a_fault_in_a_plugin_on_one_rank_is_raised_on_all(engine, fault, cause):
    case = Case(general(), engine, 1)
    with case.engine.shifted_solver(case.system, 1, Faulty(fault)) as solver:
        solver.set_shift(1j)
        with pytest.raises(lf.ConvergenceError, match=cause):
            solver.solve(case.mine(case.random()))


@pytest.mark.mpi
def test_a_stalled_solve_falls_back(engine):
    case = Case(general(), engine, 1)
    with case.engine.shifted_solver(case.system, 1, Zero()) as solver:
        case.assert_solves(solver, 1j)
        assert solver.rung.kind == "direct"
    rhs = case.random()[0]
    with case.engine.spatial_solver(case.system, 1j, Zero(), exact=True) as spatial:
        x = case.whole(spatial.solve(case.mine(rhs)))
    np.testing.assert_allclose((1j * case.plain.E[0] - case.plain.A[0]) @ x, rhs, atol=1e-10)


@pytest.mark.parametrize("name", ["lu", "ilu", "gauss-seidel", "time-sweep", "direct"])
def test_each_built_in_has_its_exact_adjoint(engine, name):
    report = check_solver(general().system(engine=engine), name)
    assert report.adjoint_error < 1e-12
    assert report.problems == ()


def test_check_solver_names_the_fault(engine):
    system = general().system(engine=engine)
    assert check_solver(system, BlockLU())
    assert check_solver(system, WholeLU()).iterations == (1, 1)
    unconjugated = check_solver(system, BlockLU(adjoint="T"))
    assert not unconjugated
    assert "conjugate transpose" in str(unconjugated)
    assert "ZeroDivisionError" in str(check_solver(system, Faulty(lambda x: 1 / 0)))
    assert "residual" in str(check_solver(system, Zero()))


def test_a_package_registers_a_solver_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "their_solver.py").write_text("class Theirs:\n    def spatial(self): ...\n")
    record = tmp_path / "theirs-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(
        "[ltpfloq.solvers]\ntheirs = their_solver:Theirs\nbroken = their_solver:Missing\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert "theirs" in solver_names()
    assert type(read_choice("theirs").plugin).__name__ == "Theirs"
    with pytest.raises(lf.InputError, match="did not load"):
        read_choice("broken")


@pytest.mark.parametrize(
    ("solver", "cause"),
    [
        ("lux", "gauss-seidel"),
        (3, "found int"),
        (BlockLU, "instance"),
        ({"a b": 1}, "'a b'"),
        ({"eps_ncv": 9}, "linear solvers"),
        ({"pc_type": ["lu"]}, "a string"),
    ],
)
def test_a_bad_solver_argument_is_refused(solver, cause):
    with pytest.raises(lf.InputError, match=cause):
        read_choice(solver)


def test_petsc_options_are_refused_by_the_scipy_engine():
    with pytest.raises(lf.InputError, match="pc_type"):
        check_solver(lf.LTPSystem(-sparse.identity(2), engine="scipy"), {"pc_type": "ilu"})


def test_the_example_passes_its_check_and_finds_the_listed_modes():
    pytest.importorskip("pyamg")
    path = Path(__file__).parents[2] / "examples" / "plugin_preconditioner.py"
    specification = importlib.util.spec_from_file_location("plugin_example", path)
    example = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(example)
    report = check_solver(lf.models.stirred(16), example.AlgebraicMultigrid())
    assert report.adjoint_error < 1e-10
    expected = reference.REFERENCES["stirred16"].exponents[:3]
    reference.assert_exponents(example.main(16).exponents[:3], expected)
