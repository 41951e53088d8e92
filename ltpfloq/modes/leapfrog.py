"""Steps for an approximate period map of a lightly damped structure that is not too stiff.

The leapfrog (Störmer–Verlet) method needs products alone. It makes fast modes a little faster but
does not damp them, so its multipliers show the growth of every mode, however fast.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial

import numpy as np
import scipy.sparse as sp

from ltpfloq.engines.protocols import Engine
from ltpfloq.modes.fingerprint import field_layout
from ltpfloq.modes.implicit_steps import ImplicitSteps
from ltpfloq.modes.line_search import length
from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import SparseMatrix
from ltpfloq.system.periodic import PeriodicSystem

# The most that one step may be of the highest frequency (2 is unstable), of the strongest damping,
# and of gyroscopic rates, on which the method feeds a little.
FREQUENCY, DAMPING, GYROSCOPIC = 1.6, 0.5, 0.05
# Up to this angle a step, frequencies are right to 1e-3, so their resonances stay in tune.
IN_TUNE = 0.15
# Beyond these steps a period, with a diagonal M and with another, implicit ones are cheaper.
MOST_STEPS = (4000, 1000)


def _force_block(rows: Sparse, half: Layout, field: int) -> Sparse:
    """Of a rank's rows for q and q', the block that takes one field to the equations of motion."""
    entries = rows[half.size :].tocoo()
    owners = half.owners(entries.col // 2)
    fields, within = np.divmod(
        entries.col - 2 * half.offsets[owners], np.diff(half.offsets)[owners]
    )
    kept = (fields == field) & (entries.data != 0)
    positions = entries.row[kept], (half.offsets[owners] + within)[kept]
    return sp.csr_matrix((entries.data[kept], positions), shape=(half.size, half.n))


class _Force:
    """The part of A(t) that acts on q (-K), or on q' (-damping)."""

    def __init__(self, system: PeriodicSystem, half: Layout, field: int) -> None:
        blocks = [_force_block(term.rows(), half, field) for term in system.A.terms]
        self._terms = [
            (j, SparseMatrix(half, block))
            for j, block in enumerate(blocks)
            if j == 0 or system.team.any(block.nnz)
        ]

    def __call__(self, weights: Array, x: Array, adjoint: bool = False) -> Array:
        total = self._terms[0][1].apply(x, adjoint)
        for j, term in self._terms[1:]:
            total = total + (weights[j].conj() if adjoint else weights[j]) * term.apply(x, adjoint)
        return total


class Leapfrog:
    """Steps M q'' + damping q' + K q = 0, with as long a `reach` as the implicit steps."""

    ringing = True

    @classmethod
    def instead_of(
        cls,
        implicit: ImplicitSteps,
        system: PeriodicSystem,
        engine: Engine,
        solver: object,
        stack: ExitStack,
    ) -> Leapfrog | None:
        """The steps, if they suit the system and are the cheaper ones. Collective."""
        structure = system.fields == 2 and system.E.constant and not system.singular_mass
        if not (structure and implicit.ringing and implicit.follows_coefficients):
            return None
        half = field_layout(system.layout, 2)
        M = _force_block(system.E.terms[0].rows(), half, 1)
        masses = M.diagonal(half.start)
        lumped = not system.team.any(M.nnz != np.count_nonzero(masses))
        most = MOST_STEPS[0 if lumped else 1]
        if implicit.reach * system.period / IN_TUNE > most:
            return None
        inverse_mass: Callable[[Array], Array] = np.asarray
        if not lumped:
            inverse_mass = stack.enter_context(engine.factor(half, M, solver)).solve
        elif not system.unit_mass:
            inverse_mass = partial(np.multiply, 1 / masses)
        steps = cls(system, inverse_mass, implicit, most)
        return steps if steps.pieces * steps.substeps <= most else None

    def __init__(
        self,
        system: PeriodicSystem,
        inverse_mass: Callable[[Array], Array],
        implicit: ImplicitSteps,
        most: int,
    ) -> None:
        self._system, self._inverse_mass = system, inverse_mass
        self._half = half = field_layout(system.layout, 2)
        self._spring, self._damper = (_Force(system, half, field) for field in range(2))
        # The second field is q' in units of its own.
        self._speed = (system.A.row_sizes / system.E.row_sizes)[: half.size]
        self.pieces = implicit.pieces
        needed = system.period * max(implicit.reach / IN_TUNE, *self._limits())
        self.substeps = int(np.ceil(min(needed, 2 * most) / self.pieces))
        self._step = system.period / (self.pieces * self.substeps)
        self.reach, self.slack = IN_TUNE / self._step, 1.5 * self._step
        middles = (np.arange(self.pieces * self.substeps) + 0.5) * self._step
        self._weights = system.A.weights(middles).T.reshape(self.pieces, self.substeps, -1)

    def _limits(self) -> Iterator[float]:
        """Steps per unit time that the forces need, at several phases."""
        system, spring, damper = self._system, self._spring, self._damper
        for w in system.A.weights(np.arange(0, self.pieces, 3) * system.period / self.pieces).T:
            yield np.sqrt(self._radius(lambda x, w=w: spring(w, self._speed * x))) / FREQUENCY
            yield self._radius(lambda x, w=w: damper(w, x)) / DAMPING
            yield self._radius(lambda x, w=w: (damper(w, x) - damper(w, x, True)) / 2) / GYROSCOPIC

    def _radius(self, force: Callable[..., Array]) -> float:
        """About the spectral radius of M⁻¹ force, by the power method."""
        x, sizes = self._half.random(1)[:, 0], []
        for _ in range(24):
            x = self._inverse_mass(force(x))
            sizes.append(length(self._system.team, x))
            if not sizes[-1]:
                return 0.0
            x = x / sizes[-1]
        return float(np.sqrt(sizes[-1]) * np.sqrt(sizes[-2]))

    def states(self, piece: int, x: Array, level: float) -> Iterator[Array]:
        """The state after each step of a piece, less the growth exp(level t)."""
        h, half, inverse_mass = self._step, self._half.size, self._inverse_mass
        drift, gain = h / 2 * self._speed, np.exp(np.clip(-level * h, -20, 20))
        friction = inverse_mass(self._damper(self._weights[piece, 0], x[half:]))
        x = x.astype(float if self._system.real and np.isrealobj(x) else complex)
        q, v = x[:half], x[half:]
        for number, weights in enumerate(self._weights[piece], start=1):
            q += drift * v
            pull = inverse_mass(self._spring(weights, q))
            # Damping acts on the speed in mid-step, which the last friction predicts well enough.
            friction = inverse_mass(self._damper(weights, v + h / 2 * (pull + friction)))
            v += h * (pull + friction)
            q += drift * v
            yield gain**number * x

    def exponent(self, seen: complex) -> complex:
        """The exponent of a mode that grows and turns at the rate `seen` in these steps."""
        return complex(seen.real, 2 / self._step * np.sin(seen.imag * self._step / 2))
