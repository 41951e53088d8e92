"""The system projected on one state of the basis, and what its solutions leave of the full one.

A residual is a combination of the columns of G U, for the generators G, and of the ports. It is
held as the weights of that combination, its *factors*, and measured in a sketch. So nothing here
has length n, and one rank can do it all.

A projected structure is written in the undamped modes η of its mean, with the states (w η, η')
in turn. Their length is then the energy, whatever the units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from ltpfloq.dense.solver import DenseSolver
from ltpfloq.dense.sweep import dense_terms
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.residual import mode_rate
from ltpfloq.routes.projection.basis import Basis
from ltpfloq.routes.projection.equations import Equations
from ltpfloq.routes.projection.residual import ROUNDINGS, Residual
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array, hermitian, product
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import DenseMatrix
from ltpfloq.system.periodic import PeriodicSystem, identity_mass
from ltpfloq.system.team import Team
from ltpfloq.system.waveforms import Waveforms


class Projected:
    """Building it is collective; nothing else is.

    Attributes:
        weights: for each derivative, the generators' weights (terms, generators) in its terms.
        columns: this rank's scaled rows of the ports' terms, real if the basis is.
    """

    def __init__(
        self,
        basis: Basis,
        equations: Equations,
        weights: Sequence[Array],
        ports: tuple[Port | None, Port | None],
        strong: bool,
    ) -> None:
        span, self.equations, self.order = basis.span, equations, equations.order
        self.size, self.real, self.omega = basis.size, basis.real, equations.system.omega
        self.basis, self.complete = basis, basis.size == basis.layout.n
        self.weights = [span.padded(w) for w in weights]
        self.adjoints = span.adjoint_of(np.eye(len(span)))
        self._projections, self._sketches = basis.projections, basis.sketches
        self._roundings, self._strong = basis.roundings, strong
        self._ports, self._port_rows = ports, []
        parts = [np.zeros((basis.layout.size, 0))]
        for port, scales in zip(ports, (span.rows, span.columns), strict=True):
            first = sum(part.shape[1] for part in parts)
            if port is not None:
                terms = np.hstack(list(port.terms)) * scales[:, None]
                parts += [terms.real, terms.imag] if self.real and terms.dtype != float else [terms]
            self._port_rows.append(slice(first, sum(part.shape[1] for part in parts)))
        self.columns = np.hstack(parts)
        self._inside, self._outside = basis.observe(self.columns)
        if self.order == 2:
            self._squares, self._shapes = basis.layout.team.on_root(self._undamped_modes)

    def matrix(self, weights: Array) -> Array:
        """U* G U, for the combinations of generators along the last axis."""
        return np.tensordot(weights, self._projections, 1)

    def hermitian_part(self, weights: Array) -> Array:
        """The weights of (G + G*) / 2."""
        return np.asarray(weights + weights.conj() @ self.adjoints) / 2

    def _undamped_modes(self) -> tuple[Array, Array]:
        K, M = (self.matrix(self.hermitian_part(self.weights[d][0])) for d in (0, 2))
        return graded_eigenpairs(K, M)

    def _modal_rounding(self, weights: Array, modal: Array) -> Array:
        """What rounding leaves in each row of a matrix whose entries there are of this size."""
        own = np.sqrt((np.abs(weights) @ self._roundings) ** 2 @ np.abs(self._shapes) ** 2)
        return np.asarray(EPSILON * (own + modal))

    @cached_property
    def _rigid(self) -> Array:
        """Which modes have a stiffness that rounding could have made."""
        sizes = np.abs(self._squares)
        shifted = sizes + EPSILON * sizes.sum()
        rounding = self._modal_rounding(self.weights[0][0], 8 * np.sqrt(sizes.max() * shifted))
        return np.asarray(sizes <= rounding)

    @cached_property
    def speeds(self) -> Array:
        """The w in the states: a mode's frequency, but not far below the system's own rates."""
        speeds = np.sqrt(np.abs(self._squares))
        elastic = speeds[~self._rigid].min(initial=np.inf)
        least = min(elastic, self.omega or np.inf) / 8
        return np.asarray(np.maximum(speeds * ~self._rigid, least if least < np.inf else 1.0))

    @property
    def slowest(self) -> float:
        """A rate, for what has none of its own."""
        return float(self.speeds.min() if self.order == 2 else self.system.rate)

    @cached_property
    def amplification(self) -> float:
        """The most by which an error in the small problem can exceed its own residual outside.

        An unconverged mode of a structure may have kinks, whose forces are huge beside its inertia.
        """
        if self.order == 1:
            return 1.0
        found = 1.0
        for weights in self.weights[0]:
            factors = weights[:, None, None] * self._shapes
            inside = np.linalg.norm(
                hermitian(self._shapes) @ self.matrix(weights) @ self._shapes, axis=0
            )
            floor = ROUNDINGS * self.roundings(factors) + 1e-300
            nothing = np.zeros((self.columns.shape[1], self.size))
            sketch = self.outside(factors, nothing, np.zeros(self.size), False).sketch
            found = max(found, (np.linalg.norm(sketch, axis=0) / (inside + floor)).max())
        return float(found)

    def lowest(self, count: int) -> PeriodicSystem:
        """A structure's small system, cut to this many of its undamped modes."""
        small, layout = self.system, Layout.even(Team.alone(), 2 * min(count, self.size))
        kept = slice(layout.n)

        def cut(M: Coefficient) -> Coefficient:
            terms = [DenseMatrix(layout, term[kept, kept]) for term in dense_terms(M)]
            return Coefficient(terms, M.waveforms)

        E = identity_mass(layout, self.omega) if small.unit_mass else cut(small.E)
        B, C = (port and Port(port.terms[:, kept], port.waveforms) for port in (small.B, small.C))
        return replace(small, A=cut(small.A), E=E, B=B, C=C)

    def rate(self, block: ModeBlock) -> float:
        """The ν that a mode's residual is relative to; in a structure, at least |q'| / |q|."""
        rate = mode_rate(self.system, block.R)
        if self.order == 2:
            lengths = np.linalg.norm(block.right, axis=(0, 2))
            rate = max(
                rate, np.linalg.norm(lengths[1::2]) / np.linalg.norm(lengths[::2] / self.speeds)
            )
        return float(rate or self.slowest)

    def inertia(self, block: ModeBlock) -> float:
        """The force that a mode's residual is relative to, for each unit of x: ν E or ν w M."""
        length = np.linalg.norm(self.coordinates(block.right)[0])
        return float(self.rate(block) * np.linalg.norm(block.right) / length)

    def _modal(self, weights: Array) -> Array:
        """A term in the undamped modes. It acts on rigid motions only beyond its rounding."""
        modal = hermitian(self._shapes) @ self.matrix(weights) @ self._shapes
        rounding = self._modal_rounding(weights, np.abs(modal).max())
        noise = np.abs(modal) <= np.maximum.outer(rounding, rounding)
        return np.where(noise & np.logical_or.outer(self._rigid, self._rigid), 0, modal)

    @cached_property
    def system(self) -> PeriodicSystem:
        """The small first-order system, on this rank alone."""
        full = self.equations.system
        layout = Layout.even(Team.alone(), self.order * self.size)
        A, E = self._first_order() if self.order == 1 else self._second_order()

        def coefficient(terms: Array, waveforms: Waveforms) -> Coefficient:
            return Coefficient([DenseMatrix(layout, term) for term in terms], waveforms)

        unit = len(E[0]) == 1 and np.array_equal(E[0][0], np.eye(layout.n))
        mass = identity_mass(layout, self.omega) if unit else coefficient(*E)
        B, C = (self._port(side) for side in (False, True))
        D = full.D if B and C and full.D.shape[:2] == (C.count, B.count) else None
        small = PeriodicSystem(self.omega, coefficient(*A), mass, None, None, full.D, unit)
        small = replace(small.with_ports(B, C), engine="scipy")
        return small if D is None else replace(small, D=D)

    def _first_order(self) -> list[tuple[Array, Waveforms]]:
        A, E = self.equations.coefficients
        stiffness, mass = (self.matrix(weights) for weights in self.weights)
        return [(-stiffness, A.waveforms), (mass, E.waveforms)]

    def _second_order(self) -> list[tuple[Array, Waveforms]]:
        K, D, M = self.equations.coefficients
        m, kind, speeds = self.size, self._projections.dtype, self.speeds
        stiffness, damping, mass = ([self._modal(w) for w in terms] for terms in self.weights)
        stiffness[0] = (stiffness[0] - hermitian(stiffness[0])) / 2 * self._is_skew(0)
        stiffness[0] = stiffness[0] + np.diag(self._squares * ~self._rigid)
        mass[0] = (mass[0] - hermitian(mass[0])) / 2 * self._is_skew(2) + np.eye(m)
        A = np.zeros((len(stiffness) + len(damping) - 1, 2 * m, 2 * m), kind)
        A[0, ::2, 1::2], A[0, 1::2, 1::2] = np.diag(speeds), -damping[0]
        A[: len(stiffness), 1::2, ::2] = -np.array(stiffness) / speeds
        A[len(stiffness) :, 1::2, 1::2] = -np.reshape(damping[1:], (-1, m, m))
        E = np.zeros((len(mass), 2 * m, 2 * m), kind)
        E[0, ::2, ::2], E[:, 1::2, 1::2] = np.eye(m), mass
        varying = [] if D.constant else [D.waveforms.mixed(np.eye(len(damping))[1:])]
        return [(A, Waveforms.stacked([K.waveforms, *varying])), (E, M.waveforms)]

    def _is_skew(self, derivative: int) -> bool:
        mean = self.weights[derivative][0]
        return not np.allclose(mean, self.hermitian_part(mean), 1e-12, 0)

    def _port(self, adjoint: bool) -> Port | None:
        if (port := self._ports[adjoint]) is None:
            return None
        columns = self._inside[:, self._port_rows[adjoint]]
        if columns.shape[1] > port.count * len(port.terms):
            columns = np.tensordot([1, 1j], np.hsplit(columns, 2), 1)
        if self.order == 2:
            modal, columns = hermitian(self._shapes) @ columns, np.zeros_like(columns).repeat(2, 0)
            columns[int(not adjoint) :: 2] = modal / self.speeds[:, None] if adjoint else modal
        return Port(np.array(np.hsplit(columns, len(port.terms))), port.waveforms)

    @cached_property
    def solver(self) -> DenseSolver:
        return DenseSolver(self.system, self._strong)

    @property
    def strong(self) -> bool:
        """Whether the small solves have found the modulation strong."""
        return self.solver.strong if "solver" in self.__dict__ else self._strong

    def coordinates(self, states: Array, left: bool = False) -> list[Array]:
        """In the basis, from small states on axis -2: x and, in a structure, x'; or the left y."""
        if self.order == 1:
            return [states]
        if left:
            return [_times(self._shapes, states[..., 1::2, :])]
        scaled = self._shapes / self.speeds
        return [_times(scaled, states[..., ::2, :]), _times(self._shapes, states[..., 1::2, :])]

    def test_coordinates(self, states: Array) -> tuple[Array, Array]:
        """a and b such that a structure's left states on axis -2 stand for (M U a, U b)."""
        first = _times(self._shapes * self.speeds, states[..., ::2, :])
        return first, self.coordinates(states, left=True)[0]

    def states(self, coordinates: Array) -> Array:
        """The small state of a full one, given U* E x; in a structure, U* M q and U* M q'."""
        if self.order == 1:
            return np.linalg.solve(self.matrix(self.weights[1][0]), coordinates)[:, 0]
        modal = hermitian(self._shapes) @ coordinates
        return np.column_stack([self.speeds * modal[:, 0], modal[:, 1]]).ravel()

    def carried(self, block: ModeBlock, earlier: Projected) -> ModeBlock:
        """A block of an earlier projection on the same basis, in the present states."""
        if self.order == 1:
            widths = [(0, 0), (0, self.size - earlier.size), (0, 0)]
            return replace(
                block, right=np.pad(block.right, widths), left=np.pad(block.left, widths)
            )
        mass = self.matrix(self.weights[2][0])[:, : earlier.size]
        turn = hermitian(self._shapes) @ mass @ earlier._shapes
        ratios = self.speeds[:, None] / earlier.speeds
        sides = []
        for functions, first in ((block.right, turn * ratios), (block.left, turn / ratios)):
            sides.append(np.empty((block.size, 2 * self.size, functions.shape[-1]), complex))
            sides[-1][:, ::2] = _times(first, functions[:, ::2])
            sides[-1][:, 1::2] = _times(turn, functions[:, 1::2])
        return replace(block, right=sides[0], left=sides[1])

    def _derivative(self, x: Array, R: Array, adjoint: bool) -> Array:
        """That of x exp(Rt); or, for the adjoint, minus that of x exp(-R* t)."""
        rates = 1j * self.omega * harmonics.orders(harmonics.depth(x))
        return combined(x, hermitian(R)) - rates * x if adjoint else combined(x, R) + rates * x

    def _spread(self, derivative: int, x: Array, N: int, adjoint: bool) -> Array:
        """The factors (generators, k, size, 2N + 1) of C_d(t) x or C_d(t)* x."""
        weights = self.weights[derivative]
        series = self.equations.coefficients[derivative].waveforms.fourier(N + harmonics.depth(x))
        if adjoint:
            weights, series = weights.conj() @ self.adjoints, harmonics.conjugated(series)
        factors = np.zeros((weights.shape[1], *x.shape[:-1], 2 * N + 1), complex)
        for j, (row, waveform) in enumerate(zip(weights, series, strict=True)):
            term = harmonics.convolved(x, waveform, N) if j else harmonics.resized(x, N)
            for g in np.flatnonzero(row):
                factors[g] += row[g] * term
        return factors

    def adjoint_factors(self, y: Array, R: Array, N: int, lowest: int = 0) -> Array:
        """Those of Σ (-d/dt)^(d - lowest) C_d* y over d ≥ `lowest`, with exp(-R* t) taken out."""
        factors = self._spread(self.order, y, N, True)
        for d in reversed(range(lowest, self.order)):
            factors = np.array([self._derivative(f, R, True) for f in factors])
            factors += self._spread(d, y, N, True)
        return factors

    def residual(
        self, R: Array, states: Array, adjoint: bool, directions: Array | None = None
    ) -> Residual:
        """That of k functions (k, states, 2N + 1) with the k x k exponent R.

        They are modes, or with `directions` (k, ports) the responses to those mixes of the ports.
        """
        return self.outside(*self._terms(R, states, adjoint, directions), adjoint)

    def response_residuals(
        self, points: Array, states: Array, adjoint: bool, directions: Array
    ) -> list[Residual]:
        """Those of the responses at these points, one by one, at the cost of one call."""
        factors, forcing, places = self._terms(np.diag(points), states, adjoint, directions)
        roundings = self.roundings(factors.reshape(*factors.shape[:2], -1)).reshape(places.shape)
        every, sketch, check = self._sketched(factors, forcing, places, adjoint)
        sizes = np.linalg.norm(roundings, axis=1), np.linalg.norm(check, axis=(0, 2))
        return [
            Residual(every[:, [j]], sketch[:, [j]], places[[j]], adjoint, rounding, length)
            for j, (rounding, length) in enumerate(zip(*sizes, strict=True))
        ]

    def _terms(
        self, R: Array, states: Array, adjoint: bool, directions: Array | None
    ) -> tuple[Array, Array, Array]:
        own, system = harmonics.depth(states), self.equations.system
        N = own + min(system.bandwidth, max(own, 2))
        xs = self.coordinates(states, adjoint)
        if adjoint:
            factors = self.adjoint_factors(xs[0], R, N)
        else:
            xs.append(self._derivative(xs[-1], R, False))
            factors = np.sum([self._spread(d, x, N, False) for d, x in enumerate(xs)], axis=0)
        forcing = np.zeros((self.columns.shape[1], len(states), 2 * N + 1), complex)
        if directions is not None:
            port, rows = self._ports[adjoint], forcing[self._port_rows[adjoint]]
            assert port is not None
            mixed = port.waveforms.fourier(N)[:, None, None] * directions.T[..., None]
            mixed = mixed.reshape(-1, *forcing.shape[1:])
            rows -= mixed if len(rows) == len(mixed) else np.vstack([mixed, 1j * mixed])
        points = np.diagonal(R)[:, None] + 1j * self.omega * harmonics.orders(N)
        return factors.swapaxes(1, 2), forcing, points

    @property
    def takes_pieces(self) -> bool:
        """Whether only C₀ varies, so that a residual needs no derivative of a coefficient."""
        return all(C.constant for C in self.equations.coefficients[1:])

    def left_velocities(self, states: Array) -> Array:
        """The coordinates of -y', from a structure's left states, if it `takes_pieces`."""
        mean = self.system.A.terms[0].array  # type: ignore[attr-defined]
        return _times(self._shapes @ hermitian(mean[:, 1::2]), states)

    def residual_of_pieces(self, block: ModeBlock, adjoint: bool) -> Residual:
        """That of a block that is held in time. The mass leaves nothing outside the basis."""
        times, weights, *sides = block.samples(self.omega)
        states = sides[adjoint] * np.sqrt(weights)
        xs = self.coordinates(states, adjoint)
        if adjoint and self.order == 2:
            xs.append(self.left_velocities(states))
        factors = np.zeros((len(self.adjoints), self.size, len(states), len(times)), complex)
        for x, terms, C in zip(xs, self.weights, self.equations.coefficients, strict=False):
            mixed = C.weights(times).T @ terms
            mixed = mixed.conj() @ self.adjoints if adjoint else mixed
            factors += mixed.T[:, None, None] * x.swapaxes(0, 1)
        flat = factors.reshape(len(factors) * self.size, -1)
        if flat.shape[1] > len(flat):  # fewer columns with the same Gram matrix
            flat = hermitian(scipy.linalg.qr(hermitian(flat), mode="r")[0][: len(flat)])
        points = np.full((flat.shape[1], 1), block.exponent)
        nothing = np.zeros((self.columns.shape[1], len(points)))
        return self.outside(flat.reshape(len(factors), self.size, -1), nothing, points, adjoint)

    def outside(self, factors: Array, forcing: Array, points: Array, adjoint: bool) -> Residual:
        """The residual with these factors (generators, size, ...) and weights of the ports.

        What the mean mass times U can hold is the small problem's own error, and is taken out.
        """
        rounding = np.linalg.norm(self.roundings(factors.reshape(*factors.shape[:2], -1)))
        every, sketch, check = self._sketched(factors, forcing, points, adjoint)
        return Residual(
            every, sketch, points, adjoint, float(rounding), float(np.linalg.norm(check))
        )

    def _sketched(
        self, factors: Array, forcing: Array, points: Array, adjoint: bool
    ) -> tuple[Array, Array, Array]:
        flat = np.array(factors.reshape(*factors.shape[:2], -1), order="C")
        forcing = forcing.reshape(len(forcing), points.size)
        used = [g for g, factor in enumerate(flat) if factor.any()]
        inside = sum((product(self._projections[g], flat[g]) for g in used), self._inside @ forcing)
        inverse, mass = self._inverse_mass, self.weights[-1][0]
        if adjoint:
            inverse, mass = hermitian(inverse), mass.conj() @ self.adjoints
        inside = inside if self.order == 1 and self.system.unit_mass else product(inverse, inside)
        for g in np.flatnonzero(mass):
            flat[g] -= mass[g] * inside
        used = [g for g, factor in enumerate(flat) if factor.any()]
        sketch = sum((product(self._sketches[g], flat[g]) for g in used), self._outside @ forcing)
        # Inertia outweighs the elements in a faster motion, so that the supports count for more.
        sketch = sketch * np.maximum(np.abs(points.ravel()) / self.basis.supports.frequency, 1) ** 2
        sketch, check = np.split((sketch * (not self.complete)).reshape(-1, *points.shape), 2)
        return np.vstack([*flat, forcing]).reshape(-1, *points.shape), sketch, check

    def roundings(self, factors: Array) -> Array:
        """One rounding of the terms of each column of (generators, size, columns)."""
        squares = np.tensordot(self._roundings**2, factors.real**2 + factors.imag**2, 2)
        return np.asarray(EPSILON * np.sqrt(squares))

    @cached_property
    def _inverse_mass(self) -> Array:
        return np.linalg.inv(self.matrix(self.weights[-1][0]))


def graded_eigenpairs(K: Array, M: Array) -> tuple[Array, Array]:
    """As `eigh(K, M)`, whose error of one rounding of the largest value may swamp the smallest.

    The frequencies are singular values of a Cholesky factor, and span half as many decades.
    """
    shift = EPSILON * np.abs(np.diag(K) / np.diag(M)).sum() or 1.0
    while (stiff := _cholesky(K + shift * M)) is None:
        shift *= 16
    mass = scipy.linalg.cholesky(M, lower=True)
    solve = partial(scipy.linalg.solve_triangular, lower=True)
    left, speeds, right = np.linalg.svd(solve(mass, stiff))
    # Through the stiffness, a slow shape gets no rounding in fast ones, whose forces are huge.
    fast = np.count_nonzero(speeds**2 > speeds[0] * speeds[-1])
    slow = solve(stiff, hermitian(right[fast:]) * speeds[fast:], trans="C")
    shapes = np.hstack([solve(mass, left[:, :fast], trans="C"), slow])
    return speeds[::-1] ** 2 - shift, np.ascontiguousarray(shapes[:, ::-1])


def _cholesky(matrix: Array) -> Array | None:
    try:
        return np.asarray(scipy.linalg.cholesky(matrix, lower=True))
    except np.linalg.LinAlgError:
        return None


def _times(matrix: Array, functions: Array) -> Array:
    """A constant matrix times axis -2."""
    moved = np.moveaxis(functions, -2, 0)
    image = product(matrix, moved.reshape(len(moved), -1))
    return np.moveaxis(image.reshape(len(matrix), *moved.shape[1:]), 0, -2)
