"""The small system that stands for a full one, and the way back to the full states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ltpfloq.analysis.series import added, doubled, halved, stacked, trimmed
from ltpfloq.dense.slow_modes import projected_on
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.gathering import gathered
from ltpfloq.reduction.dense_system import (
    DenseSystem,
    conjugate_transpose,
    derivative,
    matrix_product,
)
from ltpfloq.reduction.standard_form import MAX_HARMONICS, harmonics_of_terms, standard_form
from ltpfloq.routes.projection.response_basis import ResponseBasis
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.coefficient import Port
from ltpfloq.system.harmonics import depth, shifted
from ltpfloq.system.layout import Layout
from ltpfloq.system.periodic import PeriodicSystem

Map = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class SmallSystem:
    """`periodic`, on rank 0, has the response of the full system and an invertible E.

    `right` takes the harmonics (small states, r, 2N+1) of functions p to those of the full system,
    (r, local rows, 2N+1). `left` does the same for functions E* q. Both are collective.
    """

    periodic: PeriodicSystem | None
    right: Map
    left: Map

    def lifted(self, right: Array, left: Array, halved_frequency: bool) -> tuple[Array, Array]:
        """`right` and `left` applied to bases whose harmonics may be those of ω/2. Collective."""
        if not halved_frequency:
            return self.right(right), self.left(left)
        results = []
        for lift, series in ((self.right, right), (self.left, left)):
            even, odd = (doubled(lift(halved(shifted(series, k)))) for k in (0, 1))
            results.append(added(even, shifted(odd, -1)))
        return results[0], results[1]


def whole_system(system: PeriodicSystem) -> SmallSystem:
    """A system that is small as it stands. Collective."""

    def own_rows(series: Array) -> Array:
        return series[system.layout.start : system.layout.stop].swapaxes(0, 1)

    return SmallSystem(gathered(system), own_rows, own_rows)


def projected_system(system: PeriodicSystem, basis: ResponseBasis, tol: float) -> SmallSystem:
    """The projection on the basis as it is now. Collective."""
    team, small = system.team, basis.small
    turn = None if system.fields == 2 else team.on_root(lambda: _grading(small, tol))
    if turn is not None:
        # Turning the small system itself would keep its rounding.
        small = projected_on(system, basis.lift(turn), basis.lift(turn, left=True))

    def lift(series: Array, left: bool = False) -> Array:
        coordinates = series.swapaxes(0, 1)
        return basis.lift(coordinates if turn is None else turn @ coordinates, left)

    def left(series: Array) -> Array:
        q = lift(team.on_root(lambda: _without_mass(small, series)), left=True)
        return system.mass(q, depth(q) + min(system.E.bandwidth, MAX_HARMONICS), adjoint=True)

    return SmallSystem(small if team.rank == 0 else None, lift, left)


def _grading(small: PeriodicSystem, tol: float) -> Array | None:
    """A turn that sorts states from fast to slow, if rounding in the fast would swamp the slow."""
    _, rates, axes = np.linalg.svd(
        np.linalg.solve(dense_terms(small.E)[0], dense_terms(small.A)[0])
    )
    return axes.conj().T if rates[0] * EPSILON > 0.01 * tol * rates[-1] else None


def _without_mass(small: PeriodicSystem, series: Array) -> Array:
    """The harmonics of q, from those of E* q."""
    if small.unit_mass:
        return series
    unit = np.eye(small.n)[..., None]
    E = harmonics_of_terms(small.E, dense_terms(small.E))
    tests = standard_form(E, unit, unit, small.E.real).tests
    assert tests is not None
    return matrix_product(tests, series)


def condensed_system(
    system: PeriodicSystem, engine: Engine, solver: object, D: Array, most: int
) -> SmallSystem:
    """A system with a singular E, rid of its algebraic part. Collective.

    With S = (σE₀ - A₀)⁻¹ the equations read x = S (σE₀ x + (A - A₀) x - E x' + B u). Only states
    that E or the modulation act on appear on the right, and in them the index is lower by one.
    """
    acted = system.E.column_sizes + sum(term.sizes(True) for term in system.A.terms[1:])
    active = _Selection(system.layout, np.asarray(acted > 0))
    if active.size > most or not active.size:
        raise ConvergenceError(
            f"E is singular and the system has {active.size} differential states, where the "
            f"balanced method takes 1 to {most}"
        )
    B, C = system.require_ports("a reduced model")
    shift, units = system.rate, active.lift(np.eye(active.size))
    with engine.spatial_solver(system, shift, solver, exact=True) as inverse:
        masses = np.array([inverse.solve(term.apply(units)) for term in system.E.terms])
        moving = [inverse.solve(term.apply(units)) for term in system.A.terms[1:]]
        driven = np.array([inverse.solve(columns) for columns in B.terms])
    forces = np.array([shift * masses[0], *moving])
    E = harmonics_of_terms(system.E, active.adjoint(masses)) * shift
    A = added(harmonics_of_terms(system.A, active.adjoint(forces)), -np.eye(active.size)[..., None])
    inputs = harmonics_of_terms(B, active.adjoint(driven))
    form = system.team.on_root(lambda: standard_form(E, A, inputs, system.real, singular=True))
    assert form.right is not None
    assert form.tests is not None
    V, dynamics = form.right, shift * form.A
    motion = added(derivative(V, system.omega), matrix_product(V, dynamics))

    def states(project: Map, series: Array) -> Array:
        """project(x) for the states x = X(t) series(t) that are consistent with no input."""
        pushed = matrix_product(
            harmonics_of_terms(system.A, project(forces)), matrix_product(V, series)
        )
        return added(
            pushed,
            -matrix_product(
                harmonics_of_terms(system.E, project(masses)), matrix_product(motion, series)
            ),
        )

    outputs = _outputs(system, C, states, np.eye(len(dynamics))[..., None])
    to_state = matrix_product(conjugate_transpose(E), form.tests)
    dense = DenseSystem(dynamics, shift * form.B, outputs, D, system.omega, system.real)
    return SmallSystem(
        dense.periodic() if system.team.rank == 0 else None,
        lambda series: states(lambda terms: terms, series).swapaxes(0, 1),
        lambda series: active.lift(matrix_product(to_state, series).swapaxes(0, 1)),
    )


def _outputs(
    system: PeriodicSystem, C: Port, states: Callable[[Map, Array], Array], identity: Array
) -> Array:
    rows = np.hstack(list(C.terms)).conj().T
    seen = states(lambda terms: np.asarray(system.team.sum(rows @ terms)), identity)
    waves = C.waveforms.conjugated().fourier(min(C.bandwidth, MAX_HARMONICS))
    mixing = stacked([np.eye(C.count)[..., None] * wave for wave in waves], axis=1)
    outputs = matrix_product(mixing, seen)
    return trimmed(outputs, system.team.broadcast(1e-14 * np.abs(outputs).max(axis=(0, 1, 2))))


class _Selection:
    """The basis of some unit vectors."""

    def __init__(self, layout: Layout, chosen: Array) -> None:
        counts = layout.team.allgather(int(np.count_nonzero(chosen)))
        first = sum(counts[: layout.team.rank])
        self.size, self._layout, self._chosen = sum(counts), layout, chosen
        self._own = slice(first, first + counts[layout.team.rank])

    def lift(self, coordinates: Array) -> Array:
        """Coordinates on axis -2, spread over this rank's rows."""
        shape = (*coordinates.shape[:-2], self._layout.size, coordinates.shape[-1])
        local = np.zeros(shape, coordinates.dtype)
        local[..., self._chosen, :] = coordinates[..., self._own, :]
        return local

    def adjoint(self, local: Array) -> Array:
        """The chosen rows of all ranks. Collective."""
        coordinates = np.zeros((*local.shape[:-2], self.size, local.shape[-1]), local.dtype)
        coordinates[..., self._own, :] = local[..., self._chosen, :]
        return np.asarray(self._layout.team.sum(coordinates))
