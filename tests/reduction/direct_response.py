"""The PHV by a sparse LU of the whole harmonic-balance matrix, sharing no solver with ltpfloq."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import ltpfloq as lf


@dataclass
class Direct:
    """Coefficients as {k: matrix}, and the frequencies and harmonics on which models are judged."""

    A: dict
    B: dict
    C: dict
    frequencies: np.ndarray
    omega: float | None = None
    E: dict | None = None
    D: dict = field(default_factory=dict)
    N: int = 0

    @classmethod
    def of(cls, system, frequencies, N=0):
        """Read the entries of a system that is whole on this rank."""
        core = system._core
        A, E = (
            {k: M.harmonic(k) for k in range(-M.bandwidth, M.bandwidth + 1)}
            for M in (core.A, core.E)
        )
        B, C = (port.harmonics(0)[..., 0] for port in (core.B, core.C))
        D = {0: core.D[..., 0]}
        return cls(A, {0: B.T}, {0: C.conj()}, np.asarray(frequencies), system.omega, E, D, N)

    def system(self, **options):
        return lf.LTPSystem(
            self.A, self.B, self.C, self.E, self.D or None, omega=self.omega, **options
        )

    def _toeplitz(self, harmonics):
        width = 2 * self.N + 1
        blocks = (
            sp.kron(sp.eye(width, k=-k), sp.csr_matrix(M))
            for k, M in harmonics.items()
            if abs(k) < width
        )
        return sum(blocks).tocsc()

    def phv(self, frequencies):
        """(frequencies, 2N+1, outputs, inputs)."""
        A, B, C = (self._toeplitz(M) for M in (self.A, self.B, self.C))
        n, inputs = next(iter(self.B.values())).shape
        E = self._toeplitz(self.E or {0: sp.identity(n)})
        centre = slice(self.N * inputs, (self.N + 1) * inputs)
        direct = self._toeplitz(self.D)[:, centre].toarray() if self.D else 0.0
        rates = np.repeat((self.omega or 0.0) * np.arange(-self.N, self.N + 1), n)
        values = []
        for nu in frequencies:
            pencil = (E @ sp.diags(1j * (nu + rates)) - A).tocsc()
            states = spla.splu(pencil).solve(B[:, centre].toarray().astype(complex))
            values.append((C @ states + direct).reshape(2 * self.N + 1, -1, inputs))
        return np.array(values)

    @cached_property
    def values(self):
        return self.phv(self.frequencies)

    @cached_property
    def peak(self):
        return highest(self.values)

    def error(self, model, peak=None):
        """The model's largest error at the frequencies, relative to the peak."""
        difference = self.values - model.phv(1j * self.frequencies, harmonics=self.N)
        return highest(difference) / (peak or self.peak)


def highest(values):
    stacked = values.reshape(len(values), -1, values.shape[-1])
    return np.linalg.norm(stacked, 2, axis=(1, 2)).max()


def around(poles, omega=0.0, sidebands=0):
    """Frequencies ν ≥ 0 on and beside every pole and its sidebands, and on a fine log grid."""
    poles = np.asarray(poles)
    centres = poles.imag[:, None] + omega * np.arange(-sidebands, sidebands + 1)
    beside = centres[..., None] + poles.real[:, None, None] * np.array([-1, -0.4, 0, 0.4, 1])
    sizes = np.abs(poles)
    background = np.geomspace(sizes.min() / 30, 10 * sizes.max(), 200)
    return np.unique(np.r_[np.abs(beside).ravel().round(12), background])
