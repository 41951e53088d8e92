"""Reduced models against the full system's PHV, on fine grids, by SciPy's sparse solvers alone."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, eigs, splu

import ltpfloq as lf
import reference_systems as ref

KRYLOV = 40
STORED = Path(__file__).with_name("reduction")  # see stirred_response.py there


@dataclass
class Judge:
    """Coefficients as {k: matrix}, and the frequencies and harmonics on which models are judged.

    `lasting` says that some modes do not decay, so that errors are relative to the stable part.
    """

    A: dict
    B: dict
    C: dict
    frequencies: np.ndarray
    omega: float = 0.0
    E: dict | None = None
    D: dict = field(default_factory=dict)
    N: int = 0
    lasting: bool = False

    @classmethod
    def of_plain(cls, plain, frequencies, N=0, **more):
        return cls(
            plain.A, {0: plain.B}, {0: plain.C}, frequencies, plain.omega, plain.E, N=N, **more
        )

    @classmethod
    def of_small(cls, system, frequencies, N, **more):
        """From the Fourier coefficients of a system on one rank that has no E and no D."""
        core = system._core
        K = min(core.A.bandwidth, 2 * N)
        A = {k: core.A.harmonic(k) for k in range(-K, K + 1)}
        B, C = (port.harmonics(N) for port in (core.B, core.C))
        B = {k: B[..., N + k].T for k in range(-N, N + 1)}
        C = {k: C[..., N - k].conj() for k in range(-N, N + 1)}
        return cls(A, B, C, frequencies, system.omega, N=N, **more)

    def system(self, **options):
        coefficients = self.A, self.B, self.C, self.E, self.D or None
        if not self.omega:
            return lf.LTPSystem(*(M and M[0] for M in coefficients), **options)
        return lf.LTPSystem(*coefficients, omega=self.omega, **options)

    def _toeplitz(self, harmonics):
        width = 2 * self.N + 1
        blocks = (
            sparse.kron(sparse.eye(width, k=-k), sparse.csr_matrix(M), format="csc")
            for k, M in harmonics.items()
            if abs(k) < width
        )
        return sum(blocks).tocsc()

    @cached_property
    def hill(self):
        """L, E, B, C and D in harmonics, for an input that is harmonic 0 alone."""
        n, inputs = self.B[0].shape
        A, B, C = (self._toeplitz(M) for M in (self.A, self.B, self.C))
        E = self._toeplitz(self.E or {0: sparse.identity(n)})
        rates = np.repeat(1j * self.omega * np.arange(-self.N, self.N + 1), n)
        centre = slice(self.N * inputs, (self.N + 1) * inputs)
        D = self._toeplitz(self.D)[:, centre].toarray() if self.D else 0.0
        return (A - E @ sparse.diags(rates)).tocsc(), E, B[:, centre].toarray() + 0j, C, D

    @cached_property
    def values(self):
        """The PHV as (frequencies, harmonics times outputs, inputs)."""
        L, E, B, C, D = self.hill
        values = np.zeros((len(self.frequencies), C.shape[0], B.shape[1]), complex)
        left = np.arange(len(values))
        while left.size:
            centre = left[min(left.size - 1, 5)]
            factor = splu(1j * self.frequencies[centre] * E - L)
            steps = 1j * (self.frequencies[left] - self.frequencies[centre])
            columns = [_nearby(factor, E, b, C, steps) for b in B.T]
            values[left] = np.stack([seen for seen, _ in columns], axis=-1)
            left = left[~np.all([good for _, good in columns], axis=0)]
        return values + D

    @cached_property
    def peak(self):
        """The peak of the stable part."""
        return highest(self.values - (self._lasting_part() if self.lasting else 0.0))

    def _lasting_part(self):
        L, E, B, C, _ = self.hill
        if L.shape[0] <= 1000:
            poles, left, right = linalg.eig(L.toarray(), left=True)
        else:
            poles, right = _slowest(L, E)
            left = _slowest(L.conj().T.tocsc(), E.T)[1]
        left, right = (vectors[:, poles.real > -1e-6] for vectors in (left, right))
        tests = left.conj().T
        pencil = 1j * self.frequencies[:, None, None] * (tests @ (E @ right)) - tests @ (L @ right)
        return C @ right @ np.linalg.solve(pencil, (tests @ B)[None])

    def error(self, model):
        """The model's largest error at the frequencies, relative to the peak."""
        own = model.phv(1j * self.frequencies, harmonics=self.N).reshape(self.values.shape)
        return highest(self.values - own) / self.peak


def _nearby(factor, E, b, C, steps):
    """C (M + step E)⁻¹ b from the factors of M, by Arnoldi; and whether each has converged."""
    start = factor.solve(b)
    most = min(KRYLOV, len(b))
    V, H = np.zeros((most + 1, len(b)), complex), np.zeros((most + 1, most), complex)
    V[0] = start / np.linalg.norm(start)
    for j in range(most):
        w = factor.solve(E @ V[j])
        for _ in range(2):
            along = (V[: j + 1] @ w.conj()).conj()
            w, H[: j + 1, j] = w - along @ V[: j + 1], H[: j + 1, j] + along
        H[j + 1, j] = np.linalg.norm(w)
        if H[j + 1, j].real <= 1e-15 * np.abs(H).max():
            break
        V[j + 1] = w / H[j + 1, j]
    unit = np.eye(j + 1)
    # Far from the factored point, rounding is magnified even where the residual is small.
    near = np.abs(steps) * np.abs(H).max() < 1e3
    y = np.zeros((len(steps), j + 1), complex)
    y[near] = np.linalg.solve(
        unit + steps[near, None, None] * H[: j + 1, : j + 1], unit[None, :, :1]
    )[..., 0]
    good = near & (np.abs(steps * H[j + 1, j] * y[:, -1]) <= 1e-14)
    return np.linalg.norm(start) * y @ (C @ V[: j + 1].T).T, good


def _slowest(L, E, shift=0.01):
    """The poles nearest the shift, rightmost first, and their vectors."""
    factor = splu((shift * E - L).tocsc())
    inverse = LinearOperator(L.shape, lambda x: factor.solve(E @ x), dtype=complex)
    values, vectors = eigs(inverse, 4, v0=np.ones(L.shape[0]))
    order = np.argsort((1 / values).real)
    return shift - 1 / values[order], vectors[:, order]


def highest(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def grid(low, high, band=0.0, spacing=1.0, per_decade=30):
    """Logarithmic from low to high, and even up to `band`. No point is a round number."""
    logarithmic = np.geomspace(low, high, int(per_decade * np.log10(high / low)))
    return np.union1d(logarithmic, np.arange(spacing, band, spacing)) * 1.000731


def around(poles, omega=0.0, sidebands=0):
    """Frequencies ν > 0 on and beside every pole and its sidebands, and on a logarithmic grid."""
    poles = np.asarray(poles)
    centres = poles.imag[:, None] + omega * np.arange(-sidebands, sidebands + 1)
    beside = centres[..., None] + poles.real[:, None, None] * np.linspace(-1.5, 1.4, 10)
    sizes = np.abs(poles)
    return np.union1d(np.abs(beside).round(12), grid(sizes.min() / 100, 100 * sizes.max()))


def _public(name, frequencies=None, **more):
    def build(data):
        plain = ref.public_matrices(data, name)
        points = (
            around(linalg.eigvals(plain.A[0].toarray())) if frequencies is None else frequencies
        )
        return Judge.of_plain(plain, points, **more)

    return build


def _small(name, N, **more):
    def build(data):
        system, points = ref.REFERENCES[name].system(data=data), grid(0.02, 1e3, 40, 0.037)
        if name == "meissner":  # each solve has hundreds of harmonics
            points = points[::4]
        if name in ("stiff", "van_der_pol"):
            # Beside a neutral pole, its rounding would pass for an error of the stable part.
            points = points[abs(np.sin(np.pi * points / system.omega)) > 0.3]
        return Judge.of_small(system, points, N, **more)

    return build


def stored_stirred(m):
    """The builder of the judge of `stirred(m)`."""

    def build(_=None):
        with np.load(STORED / f"stirred{m}_phv.npz") as stored:
            judge = Judge.of_plain(ref.stirred_matrices(m), stored["frequencies"], int(stored["N"]))
            judge.values = stored["values"]
        return judge

    return build


def _membrane(_):
    """Its thousands of sharp peaks are summed over the modes of an integrated monodromy matrix."""
    plain, N, steps = ref.membrane_matrices(11), 10, 128
    judge = Judge.of_plain(plain, grid(0.1, 1e3, 45, 7e-3), N)
    omega, n, period = plain.omega, plain.n, 2 * np.pi / plain.omega

    def slope(t, X):
        A = sum(M * np.exp(1j * k * omega * t) for k, M in plain.A.items()).real
        return (A @ X.reshape(n, n)).ravel()

    times = np.arange(steps + 1) * period / steps
    flow = solve_ivp(slope, (0, period), np.eye(n).ravel(), "DOP853", times, rtol=1e-12, atol=1e-14)
    flow = flow.y.T.reshape(-1, n, n)
    multipliers, vectors = linalg.eig(flow[-1])
    exponents = np.log(multipliers) / period
    turns = np.exp(-np.outer(times[:-1], exponents))
    outputs = (plain.C @ flow[:-1])[:, 0] @ vectors * turns
    inputs = np.linalg.solve(vectors, np.linalg.solve(flow[:-1], plain.B[None])[..., 0].T).T / turns
    c, b = (np.fft.fft(x, axis=0) / steps for x in (outputs, inputs))
    k = np.fft.fftfreq(steps, 1 / steps).astype(int)
    poles = (exponents - 1j * omega * k[:, None]).ravel()
    residues = np.array([(c[(h - k) % steps] * b).ravel() for h in range(-N, N + 1)])
    felt = abs(residues).max(axis=0) > 1e-14 * abs(residues).max()
    chunks = np.array_split(judge.frequencies, 30)
    values = [1 / (1j * nu[:, None] - poles[felt]) @ residues[:, felt].T for nu in chunks]
    judge.values = np.vstack(values)[..., None]
    return judge


def _paper(_):
    sidebands = np.abs(1 + np.r_[-1, 1][:, None] * grid(1e-6, 1, per_decade=10))
    return Judge.of_plain(ref.paper_matrices(1000), np.union1d(grid(1e-7, 1e8), sidebands), 3)


_RAIL = grid(1e-7, 1e3, per_decade=12)
#: The reference systems and public models that have a stable part and a bounded response.
JUDGES = {
    "paper": _paper,
    "stirred16": stored_stirred(16),
    "stirred100": stored_stirred(100),
    "pulsed12": lambda _: Judge.of_plain(ref.pulsed_matrices(12), grid(0.01, 1e4, 40, 0.1), 20),
    "membrane11": _membrane,
    "markus_yamabe": _small("markus_yamabe", 6, lasting=True),
    "stiff": _small("stiff", 100, lasting=True),
    "meissner": _small("meissner", 200, lasting=True),
    "van_der_pol": _small("van_der_pol", 70, lasting=True),
    "zhou_hagiwara": _small("zhou_hagiwara", 20),
    "cart3": _small("cart3", 40, lasting=True),
    "penzl": lambda _: Judge.of_plain(ref.penzl_matrices(), grid(0.01, 1e5, 420, 0.25)),
    **{name: _public(name) for name in ("building", "cdplayer", "heat", "pde")},
    **{f"rail_{n}": _public(f"rail_{n}", _RAIL) for n in (371, 5177, 20209)},
    "bips98_606": _public("bips98_606", grid(1e-3, 1e5, 15, 0.02), lasting=True),
}


@cache
def judged(name, data=None):
    """The judge of a named system; `data` is the folder of public models."""
    return JUDGES[name](data)
