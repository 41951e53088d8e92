"""Fixed-step period maps of a real system x' = A(t) x, and their dominant eigenpairs."""

import numpy as np
from scipy import linalg, sparse
from scipy.integrate import DOP853
from scipy.sparse.linalg import LinearOperator, eigs, splu
from scipy.special import comb

TABLEAUX = {
    "rk4": (np.diag([0.5, 0.5, 1], -1), np.array([1, 2, 2, 1]) / 6, np.array([0, 0.5, 0.5, 1])),
    "dop853": (DOP853.A, DOP853.B, DOP853.C),
}


def sparse_lu(matrix):
    """SuperLU at its best on a structurally symmetric matrix."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options)


class _Stepper:
    """A(t) as real terms times waveforms. The adjoint map integrates y' = A(T - s)ᵀ y."""

    def __init__(self, plain, steps):
        self.n, self.omega, self.steps = plain.n, plain.omega, steps
        self.period = 2 * np.pi / plain.omega
        self.dt = self.period / steps
        terms = [(0, 1, plain.A[0].real)]
        for k in (k for k in plain.A if k > 0):
            terms += [(k, 2, plain.A[k].real), (k, 2j, plain.A[k].imag)]
        terms = [term for term in terms if abs(term[2]).max() > 0]
        self.harmonics, self.weights = (np.array([term[j] for term in terms]) for j in (0, 1))
        self.terms = [sparse.csr_matrix(term[2], copy=True) for term in terms]
        self.solves = self.products = 0

    def waveforms(self, t):
        return (self.weights * np.exp(1j * self.harmonics * self.omega * t)).real

    def frozen(self, t):
        return sum(f * M for f, M in zip(self.waveforms(t), self.terms, strict=True))


class RungeKutta(_Stepper):
    """An explicit Runge-Kutta method: the best choice for waves."""

    history = 1

    def __init__(self, plain, steps, tableau):
        super().__init__(plain, steps)
        self.a, self.b, c = TABLEAUX[tableau]
        times = self.dt * (np.arange(steps)[:, None] + c)[..., None]
        self.forward = sparse.vstack(self.terms, format="csr"), self.dt * self.waveforms(times)
        transposed = sparse.vstack([M.T for M in self.terms], format="csr")
        self.backward = transposed, self.dt * self.waveforms(-times)

    def states(self, x, adjoint=False):
        """Yield the state, a vector or a real block, after each step."""
        stacked, weights = self.backward if adjoint else self.forward
        shape, x = x.shape, x.ravel()
        slopes = np.empty((len(self.b), x.size))
        for step in weights:
            for i, waveforms in enumerate(step):
                stage = x + self.a[i, :i] @ slopes[:i] if i else x
                products = stacked @ stage.reshape(shape)
                np.dot(waveforms, products.reshape(len(waveforms), -1), out=slopes[i])
            x = x + self.b @ slopes
            self.products += len(step)
            yield x.reshape(shape)

    def advance(self, x, adjoint=False):
        for state in self.states(x, adjoint):
            x = state
        return x


class Radau(_Stepper):
    """Radau IIA of order 5, one LU of the coupled stages a step: the best one-step stiff method."""

    history = 1

    def __init__(self, plain, steps):
        super().__init__(plain, steps)
        nodes = np.array([4 - np.sqrt(6), 4 + np.sqrt(6), 10]) / 10
        powers = np.arange(3)
        a = (nodes[:, None] ** (powers + 1) / (powers + 1)) @ linalg.inv(nodes[:, None] ** powers)
        coupling = sparse.kron(self.dt * a, sparse.identity(self.n), format="csr")
        self.factors = []
        for step in range(steps):
            stages = sparse.block_diag([self.frozen((step + c) * self.dt) for c in nodes])
            self.factors.append(sparse_lu(sparse.identity(3 * self.n) - coupling @ stages))

    def advance(self, x, adjoint=False):
        for factor in self.factors[:: -1 if adjoint else 1]:
            if adjoint:
                x = sum(np.split(factor.solve(np.concatenate([0 * x, 0 * x, x]), "T"), 3))
            else:
                x = factor.solve(np.concatenate([x, x, x]))[-self.n :]
        self.solves += self.steps * (x.size // len(x))
        return x


class BackwardDifferences(_Stepper):
    """BDF, one solve a step, with one LU for each distinct phase, kept for all periods.

    If `split`, only the mean of A is implicit and the rest is extrapolated, so one LU serves all.
    The map acts on the last `order` states together, so it needs no starting procedure.
    """

    def __init__(self, plain, steps, order, split=False):
        super().__init__(plain, steps)
        self.history, self.split = order, split
        lags = np.arange(1, order + 1)
        self.extrapolation = (-1.0) ** (lags + 1) * comb(order, lags)
        self.past = self.extrapolation / lags / self.dt
        self.transposed = [M.T for M in self.terms]
        lead = sparse.identity(self.n) * np.sum(1 / lags) / self.dt
        distinct, self.factors = {}, []
        for t in np.arange(steps) * self.dt:
            key = () if split else tuple(np.round(self.waveforms(t), 12))
            if key not in distinct:
                distinct[key] = sparse_lu(lead - (self.terms[0] if split else self.frozen(t)))
            self.factors.append(distinct[key])

    def advance(self, x, adjoint=False, forcing=None):
        """One period. `x` stacks the last states, newest first; `forcing(step)` is optional."""
        order = self.history
        ring = x.reshape(order, self.n).copy()
        terms = self.transposed if adjoint else self.terms
        for step in range(1, self.steps + 1):
            phase = (-step if adjoint else step) % self.steps
            rhs = np.roll(self.past, 1 - step) @ ring
            if self.split:
                guess = np.roll(self.extrapolation, 1 - step) @ ring
                for f, M in zip(self.waveforms(phase * self.dt)[1:], terms[1:], strict=True):
                    rhs += f * (M @ guess)
            if forcing is not None:
                rhs += forcing(step)
            ring[-step % order] = self.factors[phase].solve(rhs, "T" if adjoint else "N")
        self.solves += self.steps
        return np.roll(ring, self.steps, axis=0).ravel()


def period_map(plain, integrator, steps):
    """`integrator` is "bdf1" to "bdf6", "imex-bdf1" to "imex-bdf6", "radau", "rk4" or "dop853"."""
    if "bdf" in integrator:
        return BackwardDifferences(plain, steps, int(integrator[-1]), "imex" in integrator)
    return Radau(plain, steps) if integrator == "radau" else RungeKutta(plain, steps, integrator)


def arnoldi(stepper, count, adjoint, tol, ncv=None):
    """The largest multipliers and their vectors, by ARPACK."""
    size = stepper.history * stepper.n
    operator = LinearOperator((size, size), lambda x: stepper.advance(x, adjoint), dtype=float)
    start = np.tile(np.random.default_rng(0).normal(size=stepper.n), stepper.history)
    # One period of smoothing takes the fast modes out of the start vector.
    return eigs(operator, count, v0=operator @ start, ncv=ncv, tol=tol)


def monodromy(stepper):
    """All multipliers of a one-step method, with vectors of the transposed map and of the map."""
    matrix = stepper.advance(np.eye(stepper.n))
    multipliers, left, right = linalg.eig(matrix, left=True, overwrite_a=True, check_finite=False)
    return multipliers, left.conj(), right


def exponents_of(stepper, multipliers):
    return np.log(multipliers[multipliers != 0].astype(complex)) / stepper.period
