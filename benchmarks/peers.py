"""What people use today. Each function takes a problem and settings, and returns the call to time.

That call returns the exponents and a dict of counts. Every peer computes left and right vectors.
"""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, sparse

import reference_systems as ref
from benchmarks import period_map
from benchmarks.problems import COUNT


def real_lift(plain, N):
    """The Hill matrix in cosines and sines, which is real; the mean is block N."""
    turn = np.zeros((2 * N + 1, 2 * N + 1), complex)
    turn[N, N] = 1
    for k in range(1, N + 1):
        turn[np.ix_([N - k, N + k], [N - k, N + k])] = np.array([[1j, 1], [-1j, 1]]) / np.sqrt(2)
    turn = sparse.kron(turn, sparse.identity(plain.n), format="csr")
    lift = (turn.conj().T @ ref.hill_matrices(plain, N)[0] @ turn).real.tocsc()
    lift.eliminate_zeros()
    return lift


def dense_hill(problem, harmonics, real):
    """LAPACK on the whole Hill matrix, in its real or complex form."""
    plain = problem.plain()

    def run():
        lift = real_lift(plain, harmonics) if real else ref.hill_matrices(plain, harmonics)[0]
        values, _, _ = linalg.eig(lift.toarray(), left=True, overwrite_a=True, check_finite=False)
        return values, {}

    return run


def dense_monodromy(problem, integrator, steps):
    """LAPACK on the period map applied to the identity."""
    plain = problem.plain()

    def run():
        stepper = period_map.period_map(plain, integrator, steps)
        multipliers, _, _ = period_map.monodromy(stepper)
        return period_map.exponents_of(stepper, multipliers), {"solves": stepper.solves}

    return run


def period_map_arnoldi(problem, integrator, steps, tol, ncv):
    """ARPACK on the period map and on its adjoint, for the ten rightmost modes."""
    plain = problem.plain()

    def run():
        stepper = period_map.period_map(plain, integrator, steps)
        multipliers, _ = period_map.arnoldi(stepper, COUNT, False, tol, ncv)
        period_map.arnoldi(stepper, COUNT, True, tol, ncv)
        counts = {"solves": stepper.solves, "products": stepper.products}
        return period_map.exponents_of(stepper, multipliers), counts

    return run


def slepc_shift_invert(problem, harmonics, shift, nev, tol):
    """Two-sided Krylov-Schur with MUMPS on the whole Hill matrix, for the modes nearest a shift."""
    from mpi4py import MPI  # noqa: F401  (it must come before petsc4py)
    from petsc4py import PETSc
    from slepc4py import SLEPc

    plain = problem.plain()

    def run():
        L = ref.hill_matrices(plain, harmonics)[0].tocsr()
        L.eliminate_zeros()
        L.sort_indices()
        csr = L.indptr.astype(PETSc.IntType), L.indices.astype(PETSc.IntType), L.data
        matrix = PETSc.Mat().createAIJ(L.shape, csr=csr, comm=PETSc.COMM_SELF)
        eps = SLEPc.EPS().create(PETSc.COMM_SELF)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setTwoSided(True)
        eps.setDimensions(nev)
        eps.setTolerances(tol)
        eps.setTarget(complex(shift))
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.getST().setType("sinvert")
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")
        solves = []
        ksp.setMonitor(lambda _, iteration, __: solves.append(iteration))
        eps.solve()
        values = [eps.getEigenvalue(j) for j in range(eps.getConverged())]
        eps.destroy()
        matrix.destroy()
        return values, {"solves": solves.count(0)}

    return run


def samdp_call(plain, wanted, tol, shift=None, harmonics=0, ordering="COLAMD", **options):
    """The call to pyMOR's samdp, on the model itself or on its real lift from mean to mean.

    It ranks its Ritz values as if E were the identity, so E is first scaled to a unit diagonal.
    """
    from pymor.algorithms.samdp import samdp
    from pymor.bindings.scipy import ScipySpSolveSolver
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    solves = []

    class CountingSolver(ScipySpSolveSolver):
        def _solve_impl(self, matrix, V, *rest):
            solves.append(V.shape[1])
            return super()._solve_impl(matrix, V, *rest)

    def run():
        A, E, B, C = plain.A[0], plain.E and plain.E[0], plain.B, plain.C.T
        if harmonics:
            A = real_lift(plain, harmonics)
            B, C = (np.pad(port, ((harmonics * plain.n,) * 2, (0, 0))) for port in (B, C))
        if E is not None and E.diagonal().min() > 0:
            scale = sparse.diags(E.diagonal() ** -0.5)
            A, E, B, C = scale @ A @ scale, scale @ E @ scale, scale @ B, scale @ C
        A, E = (None if M is None else NumpyMatrixOperator(M.tocsc()) for M in (A, E))
        B, C = A.source.from_numpy(B), A.source.from_numpy(C)
        poles, *_ = samdp(
            *(A, E, B, C, wanted),
            init_shifts=None if shift is None else np.array([shift]),
            tol=tol,
            shifted_system_solver=CountingSolver(permc_spec=ordering),
            **options,
        )
        return poles, {"solves": sum(solves)}

    return run


def pymor_balanced(problem, order, adi_tol, ordering="COLAMD", shifts="projection_shifts"):
    """pyMOR's balanced truncation from low-rank ADI Gramians, given the order to aim for."""
    from pymor.bindings.scipy import ScipySpSolveSolver
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.default import MatrixEquationSolvers

    set_log_levels({"pymor": "ERROR"})
    plain, sparse_lu = problem.plain(), ScipySpSolveSolver(permc_spec=ordering)
    adi = ADILyapunovSolver(adi_tol, adi_shifts=shifts, shifted_system_solver=sparse_lu)
    matrices = plain.A[0].tocsc(), plain.B, plain.C, None, plain.E[0].tocsc()

    def run():
        solvers = MatrixEquationSolvers(lyapunov_lr=adi)
        full = LTIModel.from_matrices(*matrices, matrix_equation_solvers=solvers)
        response = BTReductor(full).reduce(order, projection="sr").transfer_function

        def phv(points, harmonics):
            return np.array([response.eval_tf(s) for s in points])

        return SimpleNamespace(phv=phv), {"order": order}

    return run


def pymor_samdp(problem, tol, **settings):
    """pyMOR's subspace accelerated dominant pole algorithm."""
    return samdp_call(problem.plain(), tol=tol, rqitol=tol, **settings)
