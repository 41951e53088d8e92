"""Block Gram-Schmidt with reorthogonalisation, for the functions that enter a search space."""

from collections.abc import Iterable

import numpy as np

from ltpfloq.engines.protocols import Engine, SearchSpace
from ltpfloq.engines.search_space import ArraySpace
from ltpfloq.modes.block import combined
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, product
from ltpfloq.system.periodic import PeriodicSystem

# What orthogonalisation leaves of a unit function is noise below this.
DEPENDENT = 1e-11
# Directions this much weaker than the others of their block are left out.
WEAK = 1e-6


def holds_real_functions(system: PeriodicSystem) -> bool:
    """Whether the spaces are closed under conjugation, which gives a second solve for free.

    With harmonics it would cost more than it gives: real functions blend the members λ ± ikω of a
    family into false poles.
    """
    return system.real and system.time_invariant


class RealSpace(ArraySpace):
    """Real constant vectors, at half the memory and a quarter of the work of complex storage."""

    def _allocate(self, capacity: int) -> Array:
        return np.zeros((capacity, self._shape[0]))

    def inner(self, x: Array) -> Array:
        columns = x[..., 0].T
        # The type must be the same on all ranks, whatever their rows hold.
        local = product(self._rows[: self.size], _plain(columns)).astype(complex)
        return np.asarray(self._layout.team.sum(local))

    def combine(self, coefficients: Array) -> Array:
        coefficients, rows = _plain(coefficients).T, self._rows[: self.size]
        if np.isrealobj(coefficients):
            return np.asarray(coefficients @ rows)[..., None]
        real, imaginary = np.split(np.concatenate([coefficients.real, coefficients.imag]) @ rows, 2)
        return np.asarray(real + 1j * imaginary)[..., None]

    def extend(self, block: Array) -> None:
        super().extend(block.real)


def _plain(x: Array) -> Array:
    return np.ascontiguousarray(x.real) if np.iscomplexobj(x) and not x.imag.any() else x


def empty_space(system: PeriodicSystem, engine: Engine, N: int) -> SearchSpace:
    if holds_real_functions(system):
        # Untouched pages cost no memory, so generous room saves copies for free.
        return RealSpace(system.layout, 0, 64 if system.layout.size > 10**5 else 320)
    return engine.search_space(system.layout, N, 32)


def unit(system: PeriodicSystem, x: Array, least: float = 0.0) -> Array:
    """The functions with a finite norm above `least`, normalised."""
    lengths = harmonics.norms(system.team, x)
    kept = (lengths > least) & np.isfinite(lengths)
    return np.asarray(x[kept] / lengths[kept, None, None])


def orthonormal(system: PeriodicSystem, x: Array, least: float) -> Array:
    """An orthonormal basis of the directions of x above `least`, strongest first."""
    if not len(x):
        return x
    gram = harmonics.inner(system.team, x, x)
    squares, mixtures = system.team.broadcast(np.linalg.eigh(_plain(gram)))
    kept = np.flatnonzero(squares > least**2)[::-1]
    return combined(x, mixtures[:, kept] / np.sqrt(squares[kept]))


def beyond(system: PeriodicSystem, earlier: Iterable[Array], x: Array) -> Array:
    """An orthonormal basis of what x adds to a few orthonormal blocks, to a few digits."""
    x = unit(system, x)
    for block in earlier:
        if len(x) and len(block):
            x = x - combined(block, harmonics.inner(system.team, block, x))
    return orthonormal(system, unit(system, x, DEPENDENT), WEAK)


def new_directions(system: PeriodicSystem, space: SearchSpace, x: Array) -> Array:
    """Orthonormal functions that extend the space to hold x, and its conjugate if it is real."""
    x = unit(system, x)
    if holds_real_functions(system):
        parts = np.concatenate([x.real, x.imag])
        x = parts[harmonics.norms(system.team, parts) > 1e-14]
    x = orthonormal(system, unit(system, _outside(space, x), DEPENDENT), WEAK)
    return orthonormal(system, _outside(space, x), 0.1)


def _outside(space: SearchSpace, x: Array) -> Array:
    return x - space.combine(space.inner(x)) if space.size and len(x) else x
