"""Shifted solves of a small dense periodic system in harmonics, for many equations at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltpfloq.dense.gmres import gmres, lengths
from ltpfloq.dense.mean_modes import WIDTH, MeanModes, Terms
from ltpfloq.dense.sweep import DenseSweep, dense_terms
from ltpfloq.errors import ConvergenceError
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.periodic import PeriodicSystem

MAX_HARMONICS = 400
# For each digit: the most iterations, the most sweeps, and the iterations that a sweep would beat.
_MAX_ITERATIONS, _MAX_SWEEPS, _SLOW = 40, 10, 15
_SWEEP_RANGE = 26.0  # of |Re s| T, beyond which a sweep is lost in rounding
_MAX_ROUNDS = 30
# The entries in one Krylov vector of a batch. The mean's iteration should stay in the cache;
# a sweep needs many columns, since each of its products has only one for each equation.
_BATCH, _SWEEP_BATCH = 16_000, 400_000
_ROUNDING = 1e-7  # an error below this share that a tight solve does not halve is rounding


class Equation(NamedTuple):
    """(sE - L) x = rhs for an (n, 2N + 1) array, to be solved to about ``tol``.

    ``border = (X, Y)`` adds a multiple of X Y* to the operator. With X = E P and Y = E* Q for the
    modes at the shift, that makes the equation for their correction regular.
    """

    shift: complex
    rhs: Array
    tol: float
    border: tuple[Array, Array] | None = None


class _Batch:
    """Equations on the widest of their windows of harmonics, each masked to its own."""

    def __init__(self, equations: Sequence[Equation], omega: float) -> None:
        self.depths = np.array([harmonics.depth(e.rhs) for e in equations])
        self.N = N = int(self.depths.max())
        self.rhs = np.array([harmonics.resized(e.rhs, N) for e in equations], dtype=complex)
        self.mask = (np.abs(harmonics.orders(N)) <= self.depths[:, None])[:, None]
        self.shifts = np.array([e.shift for e in equations], dtype=complex)
        self.rates = self.shifts[:, None, None] + 1j * omega * harmonics.orders(N)
        self.tols = np.array([e.tol for e in equations])
        self.digits = 1 - np.log10(np.minimum(self.tols, 1.0))
        self.borders = [
            None if e.border is None else [harmonics.resized(part + 0j, N) for part in e.border]
            for e in equations
        ]

    def unpacked(self, x: Array) -> list[Array]:
        return [harmonics.resized(one, N) for one, N in zip(x, self.depths, strict=True)]


def _add_borders(total: Array, x: Array, borders: Sequence[Sequence[Array] | None]) -> None:
    """Add X Y* x to each total, given X and the conjugate of Y."""
    for image, vector, border in zip(total, x, borders, strict=True):
        if border is not None:
            X, Y = (part.reshape(len(part), -1) for part in border)
            image += ((Y @ vector.ravel()) @ X).reshape(image.shape)


class DenseSolver:
    """Solves (sE - L) x = b by GMRES in the eigenvectors of the mean, which must have E0 regular.

    One eigendecomposition serves every shift, every window of harmonics and the adjoint. Once
    that has proved slow, the modulation counts as ``strong``, and a sweep in time takes over.
    """

    def __init__(self, system: PeriodicSystem, strong: bool = False) -> None:
        self.system = system
        self.iterations = 0
        self.strong = strong
        self._sweeps: dict[complex, DenseSweep] = {}
        self._margin: int | None = None  # the harmonics that the last solutions had beyond b's

    @cached_property
    def mean_modes(self) -> MeanModes:
        """The poles and eigenvectors of the mean pencil."""
        try:
            return MeanModes(self.system)
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(
                f"the mean of a projected system is singular: {error}"
            ) from error

    @cached_property
    def _terms(self) -> tuple[Terms, Terms | None]:
        A, E = self.system.A, self.system.E
        mass = None if self.system.unit_mass else Terms(dense_terms(E), E.waveforms)
        return Terms(dense_terms(A), A.waveforms), mass

    @cached_property
    def strength(self) -> float:
        """The factor by which the modulation, then the mean's resolvent, scale a slow function."""
        if self.system.time_invariant:
            return 0.0
        modes, omega, N = self.mean_modes, self.system.omega, min(self.system.bandwidth, 32) + 3
        rates = max(modes.poles.real.max(), 0) + omega * (1 + 1j * harmonics.orders(N))[None, None]
        inverse = modes.resolvent(rates, np.zeros(1))[0]
        x, logs = np.random.default_rng(0).standard_normal((1, self.system.n, 2 * N + 1)) + 0j, []
        for _ in range(12):
            x = inverse.apply(modes.A.apply(x, N, False) - modes.E.apply(rates * x, N, False))
            logs.append(np.log(size := lengths(x)[0] + 1e-300))
            x /= size
        return float(np.exp(np.mean(logs[4:])))

    def image(self, shifts: Array, x: Array, N: int, adjoint: bool = False) -> Array:
        """Return the harmonics -N..N of (sE - L) x, or of its adjoint, for (k, n, harmonics)."""
        A, E = self._terms
        orders = harmonics.orders(N if adjoint else harmonics.depth(x))
        rates = shifts[:, None, None] + 1j * self.system.omega * orders
        y = x if adjoint else rates * x
        y = harmonics.resized(y, N) if E is None else E.apply(y, N, adjoint)
        return np.asarray((rates.conj() * y if adjoint else y) - A.apply(x, N, adjoint))

    def approximate(self, shift: complex, rhs: Array, tol: float, adjoint: bool = False) -> Array:
        """Solve for one (n, 2N + 1) right-hand side, to about ``tol``, without checking."""
        return self.approximate_all([Equation(shift, rhs, tol)], adjoint)[0]

    def approximate_all(self, equations: Sequence[Equation], adjoint: bool) -> list[Array]:
        """Solve several equations without checking. That costs less than one at a time."""
        solutions: dict[int, Array] = {}
        centres = [self._centre(equation) for equation in equations]
        for part in _batches(equations, range(len(equations)), _BATCH):
            if not (part := [i for i in part if not (self.strong and centres[i] == 0)]):
                continue
            batch = _Batch([equations[i] for i in part], self.system.omega)
            patience = [_SLOW if centres[i] == 0 else _MAX_ITERATIONS for i in part]
            limits = (batch.digits * patience).astype(int)
            found, counts = self._by_mean(batch, limits, adjoint)
            for i, x, slow in zip(part, batch.unpacked(found), counts == limits, strict=True):
                self.strong |= bool(slow and centres[i] == 0)
                if not slow or centres[i] is None:
                    solutions[i] = x
        rest = [i for i in range(len(equations)) if i not in solutions]
        for centre in dict.fromkeys(centres[i] for i in rest):
            for part in _batches(
                equations, [i for i in rest if centres[i] == centre], _SWEEP_BATCH
            ):
                batch = _Batch([equations[i] for i in part], self.system.omega)
                found = self._by_sweep(batch, centre or 0j, adjoint)
                solutions.update(zip(part, batch.unpacked(found), strict=True))
        return [solutions[i] for i in range(len(equations))]

    def _centre(self, equation: Equation) -> complex | None:
        """Return the shift of a sweep that serves this equation; most share that of 0."""
        system, s, N = self.system, equation.shift, harmonics.depth(equation.rhs)
        if system.time_invariant or N < 6:
            return None
        real = s.real if abs(s.real) * system.period >= _SWEEP_RANGE else 0.0
        spacing = 2 * (N // 3) * system.omega
        return complex(real, spacing * round(s.imag / spacing))

    def _by_sweep(self, batch: _Batch, centre: complex, adjoint: bool) -> Array:
        if centre not in self._sweeps or self._sweeps[centre].steps < 2.5 * batch.N:
            self._sweeps = {key: sweep for key, sweep in self._sweeps.items() if key == 0}
            self._sweeps[centre] = DenseSweep(self.system, 3 * batch.N, centre)
        sweep, near = self._sweeps[centre], WIDTH * self.system.omega
        # Beside the mode, and on a grid, so that the next step of Newton's method finds it again.
        bordered = [border is not None for border in batch.borders]
        shifts = np.where(bordered, np.round(batch.shifts / near + 1, 1) * near, batch.shifts)
        borders = [b and (near * b[0], b[1].conj()) for b in batch.borders]

        def operators(numbers: Array) -> Callable[[Array], Array]:
            def apply(x: Array) -> Array:
                y, mask = (
                    self.image(batch.shifts[numbers], x, batch.N, adjoint),
                    batch.mask[numbers],
                )
                _add_borders(y, x, [borders[i] for i in numbers])
                return np.asarray(mask * sweep.solve(shifts[numbers], mask * y, adjoint))

            return apply

        rhs = batch.mask * sweep.solve(shifts, batch.rhs, adjoint)
        x, counts = gmres(operators, rhs, batch.tols, (_MAX_SWEEPS * batch.digits).astype(int))
        self.iterations += int(counts.sum())
        return x

    def _near(self, rates: Array) -> Array:
        """Return the distance within which a pole of the mean says nothing about the system's."""
        poles = self.mean_modes.poles
        reach = np.abs(rates).max(axis=2, keepdims=True)
        if self.system.time_invariant:
            return np.asarray(EPSILON * (reach + (np.abs(poles).min() or EPSILON)))
        spread = reach + np.abs(poles).max() + EPSILON * self.system.omega
        return np.asarray(
            np.maximum(WIDTH * np.minimum(self.system.omega, spread), EPSILON * reach)
        )

    def _by_mean(self, batch: _Batch, limits: Array, adjoint: bool) -> tuple[Array, Array]:
        modes, N, near = self.mean_modes, batch.N, self._near(batch.rates)
        inverse, offsets = modes.resolvent(batch.rates, near)
        inverse = inverse.adjoint() if adjoint else inverse
        for part in inverse[:2]:
            if part is not None:
                part *= batch.mask
        borders = [
            b
            and (-size * modes.equations(b[0], adjoint), modes.equations(b[1], not adjoint).conj())
            for b, size in zip(batch.borders, near.ravel(), strict=True)
        ]

        def operators(numbers: Array) -> Callable[[Array], Array]:
            weights, rates = inverse.part(numbers), batch.rates[numbers]
            moved = np.nonzero(offsets[numbers])
            sizes, own = offsets[numbers][moved], [borders[i] for i in numbers]

            def apply(x: Array) -> Array:
                y = modes.A.apply(x, N, adjoint)
                if modes.E and adjoint:
                    y -= rates.conj() * modes.E.apply(x, N, True)
                elif modes.E:
                    y -= modes.E.apply(rates * x, N, False)
                y[moved] += sizes * x[moved]
                _add_borders(y, x, own)
                return np.asarray(x - weights.apply(y))

            return apply

        rhs = inverse.apply(modes.equations(batch.rhs, adjoint))
        z, counts = gmres(operators, rhs, batch.tols, limits)
        self.iterations += int(counts.sum())
        return modes.states(z, adjoint), counts

    def solve(
        self,
        shifts: complex | Array,
        rhs: Array,
        tol: float = 1e-10,
        adjoint: bool = False,
        guess: Array | None = None,
    ) -> Array:
        """Solve for (k, n, 2N + 1) right-hand sides, with one shift for all or one for each.

        The solution is refined until its error is below ``tol`` times its size, or at rounding.
        """
        x = np.zeros(rhs.shape, dtype=complex)
        if guess is not None:
            x += harmonics.resized(guess, harmonics.depth(rhs))
        return self._refined(np.broadcast_to(shifts, len(rhs)) + 0j, rhs, x, (0.0, tol), adjoint)

    def resolved(
        self, shifts: Array, rhs: Array, allowed: float, tol: float = 1e-14, adjoint: bool = False
    ) -> Array:
        """Solve as `solve` does, but with as many harmonics as the untruncated equations need.

        Each error is below ``allowed``, or below ``tol`` times the solution, or at rounding.
        """
        own, parts, first = harmonics.depth(rhs), [], 0
        if not rhs.size:
            return rhs.astype(complex)
        while first < len(rhs):
            bandwidth, margin = self.system.bandwidth, self._margin
            N = own + (min(bandwidth, 8) + 3 * bool(bandwidth) if margin is None else margin)
            N = min(N, max(MAX_HARMONICS, own))
            # The first batch finds the number of harmonics, at some waste, so it is kept small.
            count = 2 if margin is None else 1 + 4 * _BATCH // (self.system.n * (2 * N + 1))
            b, first = rhs[first : first + count], first + count
            x = np.zeros((*b.shape[:2], 2 * N + 1), complex)
            x = self._refined(
                shifts[first - count : first] + 0j, b, x, (allowed, tol), adjoint, True
            )
            sizes = np.linalg.norm(x, axis=1)
            used = (sizes > 0.3 * _targets(lengths(x), allowed, tol)[:, None]).any(axis=0)
            needed = int(np.abs(harmonics.orders(harmonics.depth(x))[used]).max(initial=0)) + 1
            self._margin = max(min(needed, harmonics.depth(x)) - own, 0)
            parts.append(x)
        N = max(harmonics.depth(x) for x in parts)
        return np.concatenate([harmonics.resized(x, N) for x in parts])

    def _refined(
        self,
        shifts: Array,
        b: Array,
        x: Array,
        accuracy: tuple[float, float],
        adjoint: bool,
        widen: bool = False,
    ) -> Array:
        """Correct x by solves for its true residual, until the corrections no longer matter."""
        busy, last = np.arange(len(b)), np.full(len(b), np.inf)
        tols = np.full(len(b), 1e-3 if x.any() or accuracy[0] else max(accuracy[1], 1e-12))
        residual = harmonics.resized(b, harmonics.depth(x))
        if x.any():
            residual = residual - self.image(shifts, x, harmonics.depth(x), adjoint)
        for _ in range(_MAX_ROUNDS):
            equations = list(map(Equation, shifts[busy], residual, tols))
            steps = np.array(self.approximate_all(equations, adjoint)).reshape(residual.shape)
            x[busy] += steps
            change, size, N = lengths(steps), lengths(x[busy]), harmonics.depth(x)
            targets = _targets(size, *accuracy)
            wide = N + widen * self.system.bandwidth
            residual = harmonics.resized(b[busy], wide)
            residual = residual - self.image(shifts[busy], x[busy], wide, adjoint)
            outside = self._beyond(shifts[busy], residual, N, adjoint) if wide > N else 0 * size
            # The edges mean something only once they exceed the error within the window.
            narrow = outside > np.maximum(targets, 0.1 * change * tols)
            stalled = change > last / 2
            done = (change <= 10 * targets) | (stalled & (change <= _ROUNDING * size))
            done &= outside <= np.maximum(targets, stalled * change)
            if (stalled & ~done & (tols <= 1e-12)).any() or (narrow.any() and N >= MAX_HARMONICS):
                break
            if done.all():
                return x
            # After a full solve, a loose one is enough to see whether the first was right.
            expected = np.maximum(change * tols, outside) + np.finfo(float).tiny
            tols = np.where(stalled, 1e-12, np.clip(0.5 * targets / expected, 1e-12, 0.1))
            last = change
            if narrow.any():
                x, last = harmonics.resized(x, N + max(2, N // 3)), np.full(len(busy), np.inf)
            residual = harmonics.resized(residual, harmonics.depth(x))
            busy, residual, tols, last = (part[~done] for part in (busy, residual, tols, last))
        raise ConvergenceError(
            f"a projected system could not be solved at the shift {shifts[busy[0]]:.6g}: it is too "
            "close to an exponent, or the modulation is too strong"
        )

    def _beyond(self, shifts: Array, residual: Array, N: int, adjoint: bool) -> Array:
        """Estimate by the mean the size of each solution's harmonics beyond N."""
        orders, modes = harmonics.orders(harmonics.depth(residual)), self.mean_modes
        outer = np.abs(orders) > N
        rates = shifts[:, None, None] + 1j * self.system.omega * orders[outer]
        inverse = modes.resolvent(rates, np.asarray(1e-9 * self.system.omega))[0]
        inverse = inverse.adjoint() if adjoint else inverse
        z = inverse.apply(modes.equations(residual[..., outer], adjoint))
        return lengths(modes.states(z, adjoint))


def _targets(sizes: Array, allowed: float, tol: float) -> Array:
    """Return the errors to reach. Above 1e-3 of a solution, an estimate of one means little."""
    return np.asarray(np.maximum(np.minimum(allowed, 1e-3 * sizes), tol * sizes))


def _batches(
    equations: Sequence[Equation], numbers: Sequence[int], entries: int
) -> Iterator[list[int]]:
    """Group equations of like width, with about so many entries in a group."""
    waiting = sorted(numbers, key=lambda i: -equations[i].rhs.size)
    while waiting:
        count = max(1, entries // equations[waiting[0]].rhs.size)
        yield waiting[:count]
        waiting = waiting[count:]
