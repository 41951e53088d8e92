"""A full system as a small dense one in standard form, with the way back to its states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ltpfloq.analysis.series import added, doubled, halved, stacked, trimmed
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import Basis, ModeBlock
from ltpfloq.reduction.dense_system import (
    DenseSystem,
    conjugate_transpose,
    derivative,
    matrix_product,
)
from ltpfloq.reduction.standard_form import MOST_HARMONICS, standard_form
from ltpfloq.reduction.state_bases import Selection, Turned
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.harmonics import depth, resized, shifted
from ltpfloq.system.periodic import PeriodicSystem

Map = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class DenseImage:
    """The states of `dense` are z = to_state* U* x, and U* x = from_state z, for a `basis` U.

    `right` and `left` take the harmonics (states, r, 2N+1) of a projection's bases to those for the
    full system, (r, local rows, 2N+1), the left ones times E*. None stands for the identity.
    """

    system: PeriodicSystem
    dense: DenseSystem
    basis: Basis
    right: Map
    left: Map
    from_state: Array | None = None
    to_state: Array | None = None

    def functions(self, block: ModeBlock) -> tuple[Array, Array]:
        """P and Q of a block of the full system, as (states, r, 2N+1) in `dense`. Collective."""
        N = block.harmonics + min(self.system.E.bandwidth, MOST_HARMONICS)
        P, Q = block.right, self.system.mass(block.left, N, adjoint=True)
        N = min(N, MOST_HARMONICS * (1 if self.system.rough else 4))
        P, Q = (self.basis.adjoint(resized(x, N)).swapaxes(0, 1) for x in (P, Q))
        return _times(self.to_state, P, adjoint=True), _times(self.from_state, Q, adjoint=True)

    def lifted(self, right: Array, left: Array, halved_frequency: bool) -> tuple[Array, Array]:
        """`right` and `left` applied to bases whose harmonics may be those of ω/2. Collective."""
        if not halved_frequency:
            return self.right(right), self.left(left)
        results = []
        for lift, series in ((self.right, right), (self.left, left)):
            even, odd = (doubled(lift(halved(shifted(series, k)))) for k in (0, 1))
            results.append(added(even, shifted(odd, -1)))
        return results[0], results[1]

    def restricted(self, dense: DenseSystem, right: Array, left: Array) -> DenseImage:
        """The image that is the projection of this one on these bases."""
        return replace(
            self,
            dense=dense,
            right=lambda series: self.right(matrix_product(right, series)),
            left=lambda series: self.left(matrix_product(left, series)),
            from_state=_times(self.from_state, right),
            to_state=_times(self.to_state, left),
        )


def projected_image(
    system: PeriodicSystem, basis: Basis, small: PeriodicSystem | None, D: Array, tol: float
) -> DenseImage:
    """The image in a basis, given the projected system; None if the basis is complete."""
    source = small or system
    whole: Selection | Turned = Selection(source.layout, np.ones(source.layout.size, bool))
    if (
        small is not None
        and (turn := system.team.on_root(lambda: _grading(small, tol))) is not None
    ):
        basis = whole = Turned(basis, turn)
        source = system
    A, E = (_series(M, _terms(M, whole)) for M in (source.A, source.E))
    B, C = (_columns(port, whole.adjoint(port.terms)) for port in source.require_ports("a model"))
    form = system.team.on_root(
        lambda: standard_form(None if system.unit_mass else E, A, B, system.real)
    )

    def left(series: Array) -> Array:
        lifted = basis.lift(_times(form.tests, series).swapaxes(0, 1))
        N = depth(lifted) + min(system.E.bandwidth, MOST_HARMONICS)
        return system.mass(lifted, N, adjoint=True)

    dense = DenseSystem(form.A, form.B, conjugate_transpose(C), D, system.omega, system.real)
    return DenseImage(system, dense, basis, lambda series: basis.lift(series.swapaxes(0, 1)), left)


def condensed_image(
    system: PeriodicSystem, engine: Engine, solver: object, D: Array, most: int
) -> DenseImage:
    """The image of a system with a singular E, rid of its algebraic part. Collective.

    With S = (σE₀ - A₀)⁻¹ the equations read x = S (σE₀ x + (A - A₀) x - E x' + B u). Only states
    that E or the modulation act on appear on the right, and in them the index is lower by one.
    """
    acted = system.E.column_sizes + sum(term.sizes(True) for term in system.A.terms[1:])
    active = Selection(system.layout, np.asarray(acted > 0))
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
    E = _series(system.E, active.adjoint(masses)) * shift
    A = added(_series(system.A, active.adjoint(forces)), -np.eye(active.size)[..., None])
    inputs = _columns(B, active.adjoint(driven))
    form = system.team.on_root(lambda: standard_form(E, A, inputs, system.real, singular=True))
    assert form.right is not None
    assert form.tests is not None
    V, dynamics = form.right, shift * form.A
    motion = added(derivative(V, system.omega), matrix_product(V, dynamics))

    def states(project: Map, series: Array) -> Array:
        """project(x) for the states x = X(t) series(t) that are consistent with no input."""
        pushed = matrix_product(_series(system.A, project(forces)), matrix_product(V, series))
        return added(
            pushed,
            -matrix_product(_series(system.E, project(masses)), matrix_product(motion, series)),
        )

    outputs = _outputs(system, C, states, np.eye(len(dynamics))[..., None])
    to_state = matrix_product(conjugate_transpose(E), form.tests)
    return DenseImage(
        system,
        DenseSystem(dynamics, shift * form.B, outputs, D, system.omega, system.real),
        active,
        lambda series: states(lambda terms: terms, series).swapaxes(0, 1),
        lambda series: active.lift(matrix_product(to_state, series).swapaxes(0, 1)),
        V,
        to_state,
    )


def _grading(small: PeriodicSystem, tol: float) -> Array | None:
    """A turn that sorts states from fast to slow, if rounding in the fast would swamp the slow."""
    _, rates, axes = np.linalg.svd(
        np.linalg.solve(dense_terms(small.E)[0], dense_terms(small.A)[0])
    )
    return axes.conj().T if rates[0] * EPSILON > 0.01 * tol * rates[-1] else None


def _outputs(
    system: PeriodicSystem, C: Port, states: Callable[[Map, Array], Array], identity: Array
) -> Array:
    rows = np.hstack(list(C.terms)).conj().T
    seen = states(lambda terms: np.asarray(system.team.sum(rows @ terms)), identity)
    waves = C.waveforms.conjugated().fourier(min(C.bandwidth, MOST_HARMONICS))
    mixing = stacked([np.eye(C.count)[..., None] * wave for wave in waves], axis=1)
    outputs = matrix_product(mixing, seen)
    return trimmed(outputs, system.team.broadcast(1e-14 * np.abs(outputs).max(axis=(0, 1, 2))))


def _terms(coefficient: Coefficient, whole: Selection | Turned) -> Array:
    units = whole.lift(np.eye(whole.size))
    return np.array([whole.adjoint(term.apply(units)) for term in coefficient.terms])


def _series(coefficient: Coefficient, terms: Array) -> Array:
    waves = coefficient.waveforms.fourier(min(coefficient.bandwidth, MOST_HARMONICS))
    return np.tensordot(terms, waves, (0, 0))


def _columns(port: Port, terms: Array) -> Array:
    return np.tensordot(terms, port.waveforms.fourier(min(port.bandwidth, MOST_HARMONICS)), (0, 0))


def _times(matrix: Array | None, series: Array, adjoint: bool = False) -> Array:
    if matrix is None:
        return series
    return matrix_product(conjugate_transpose(matrix) if adjoint else matrix, series)
