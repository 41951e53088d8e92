"""Our own calls to time, and the floors they are held against. See peers.py for the shape."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

import ltpfloq as lf
from benchmarks import period_map
from benchmarks.problems import COUNT
from ltpfloq.engines.spatial import KrylovInverse
from ltpfloq.system.workspace import Workspace

FLOOR_SOLVES = 500
PERIODS = 100
CHECKED_PERIODS = 10
SAMPLES_PER_PERIOD = 20


@contextmanager
def _spatial_iterations():
    """Collects the iterative spatial solvers; each of their iterations is one multigrid cycle."""
    solvers, start = [], KrylovInverse.__init__

    def noted(solver, *arguments, **options):
        solvers.append(solver)
        start(solver, *arguments, **options)

    with mock.patch.object(KrylovInverse, "__init__", noted):
        yield solvers


def _forget():
    """Drop the basis and the factors of the last call, which would make a repeat nearly free."""
    Workspace().take(None)


def _timed_search(search, problem, settings):
    lf.dominant_modes(lf.models.stirred(3), 1, method="sadpa")  # loads the modules and the engine
    system = problem.system()

    def run():
        _forget()
        with _spatial_iterations() as solvers:
            modes = search(system, COUNT, **settings)
        cycles = [solver.iterations for solver in solvers]
        counts = {"solves": modes.solves, "iterations": modes.iterations, "cycles": sum(cycles)}
        return modes.exponents, counts | {"harmonics": modes.harmonics, "complete": modes.complete}

    return run


def dominant_modes(problem, **settings):
    """`lf.dominant_modes`."""
    return _timed_search(lf.dominant_modes, problem, settings)


def rightmost_modes(problem, **settings):
    """`lf.rightmost_modes`: the job that the peers are given."""
    return _timed_search(lf.rightmost_modes, problem, settings)


def reduced_model(problem, **settings):
    """`lf.reduce`."""
    lf.reduce(lf.models.stirred(3), 2)  # loads the modules and the engine
    system = problem.system()

    def run():
        _forget()
        model = lf.reduce(system, **settings)
        return model, {"order": model.order, "estimate": model.error_estimate}

    return run


def superlu_floor(problem):
    """One real LU of the mean of A and 500 solves, on one core. The answer is the residual."""
    plain = problem.plain()

    def run():
        factor = period_map.sparse_lu(plain.A[0])
        for _ in range(FLOOR_SOLVES):
            x = factor.solve(plain.B)
        residual = np.linalg.norm(plain.A[0] @ x - plain.B) / np.linalg.norm(plain.B)
        return residual, {"solves": FLOOR_SOLVES}

    return run


def mumps_floor(problem):
    """The same by MUMPS, on all ranks, in PETSc's complex scalars."""
    from mpi4py import MPI  # noqa: F401  (it must come before petsc4py)
    from petsc4py import PETSc

    plain = problem.plain()
    b = PETSc.Vec().createMPI(plain.n)
    own = slice(*b.getOwnershipRange())
    rows, b.array[:] = plain.A[0][own].sorted_indices(), plain.B[own, 0]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ((b.getSizes(),) * 2, csr=csr)

    def run():
        lu, x, product = PETSc.PC().create(), b.duplicate(), b.duplicate()
        lu.setOperators(matrix)
        lu.setType("lu")
        lu.setFactorSolverType("mumps")
        for _ in range(FLOOR_SOLVES):
            lu.apply(b, x)
        matrix.mult(x, product)
        product.axpy(-1, b)
        residual = product.norm() / b.norm()
        for item in (lu, x, product, matrix, b):
            item.destroy()
        return residual, {"solves": FLOOR_SOLVES}

    return run


def signal(t):
    """An input that starts smoothly and is not periodic."""
    return (1 - np.exp(-t * t)) ** 3 * (np.sin(1.3 * t) + 0.5 * np.cos(0.21 * t))


def simulation(problem, order=None, **settings):
    """100 periods of the full system, or of a reduced model, which is built before the clock."""
    system = problem.system()
    times = np.arange(PERIODS * SAMPLES_PER_PERIOD + 1) * system.period / SAMPLES_PER_PERIOD
    model = system if order is None else lf.reduce(system, order=order)

    def run():
        _forget()
        return model.simulate(signal, times, **settings)[:, 0], {}

    return run


def simulation_error(problem, output):
    """The error at the ends of the first ten periods, against BDF6 with 100 steps a period."""
    plain = problem.plain()
    stepper = period_map.period_map(plain, "bdf6", 100)
    state, expected = np.zeros(6 * plain.n), []
    for start in np.arange(CHECKED_PERIODS) * stepper.period:
        inputs = np.outer(signal(start + stepper.dt * np.arange(101)), plain.B)
        state = stepper.advance(state, forcing=inputs.__getitem__)
        expected.append(plain.C[0] @ state[: plain.n])
    found = output[SAMPLES_PER_PERIOD::SAMPLES_PER_PERIOD][:CHECKED_PERIODS]
    return float(np.max(abs(found - expected)) / np.max(np.abs(expected)))
