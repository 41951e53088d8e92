"""The time response of a small system to a piecewise polynomial input.

A short run is stepped through. In a long one, each segment of the period is integrated once, for
all initial states and for a basis of the inputs that the periods see; a period then costs a few
products with a vector.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ltpfloq.dense.collocation import DEGREE, NODES, Goal, Stepper, Window, interpolation
from ltpfloq.dense.implicit import ImplicitSteps, suits
from ltpfloq.dense.implicit_simulation import ImplicitRun
from ltpfloq.dense.segments import Segment, jump_times, segments, step_tolerance
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem

_TIMES = 2**20  # entries of the work arrays for the output times that are evaluated at once


class Input(NamedTuple):
    """Between edges i and i + 1, u = Σ_d powers[d, i] x^d, where x runs from 0 to 1."""

    edges: Array
    powers: Array

    def at(self, times: Array, beside: Array) -> Array:
        """Return u, with the inputs last, from the panels that hold the times ``beside``."""
        i = np.clip(np.searchsorted(self.edges, beside, "right"), 1, len(self.edges) - 1) - 1
        x = ((times - self.edges[i]) / (self.edges[i + 1] - self.edges[i]))[..., None]
        values = self.powers[-1, i] * np.ones_like(x)
        for power in self.powers[-2::-1]:
            values = values * x + power[i]
        return np.asarray(values)

    def merged(self) -> Input:
        """Return the same input, without the edges between equal constants."""
        flat = ~self.powers[1:].any(axis=(0, 2))
        same = flat[1:] & flat[:-1] & (self.powers[0, 1:] == self.powers[0, :-1]).all(axis=1)
        kept = np.r_[True, ~same]
        return Input(self.edges[np.r_[kept, True]], self.powers[:, kept])


def states(
    system: PeriodicSystem,
    u: Input,
    times: Array,
    start: Array,
    tol: float,
    observed: bool = False,
    negligible: float = 0.0,
) -> Array:
    """Return the states at the times, as (len(times), n), from ``start`` at the first.

    The error is about ``tol`` times the state. If only the output is ``observed``, fast modes
    need no more digits than show in it, and an error there may be ``negligible``. After an overflow
    the states are not finite.
    """
    if len(times) == 1:
        return start[None]
    parts, u = segments(system), u.merged()
    if len(parts) > 1 and suits(parts, len(u.edges) * system.period / (times[-1] - times[0])):
        start = start + 0 * u.powers[0, 0, 0] + (0.0 if parts[0].real else 0j)
        steps = ImplicitSteps(system, parts)
        return ImplicitRun(steps, u.at, u.edges, tol).states(times, start, observed)

    def run(powers: Array) -> _Run:
        return _Run(system, parts, u._replace(powers=powers), times, tol, observed, negligible)

    if not parts[0].real:
        return run(u.powers).states(start + 0j)
    found = run(u.powers.real)
    if not (u.powers.imag.any() or start.imag.any()):
        return found.states(start.real * 1.0)
    imaginary = run(u.powers.imag)
    return np.asarray(found.states(start.real) + 1j * imaginary.states(start.imag))


def transition(system: PeriodicSystem, length: float, tol: float) -> Array:
    """Return the map of the states from time 0 to ``length``, at most a period, without input."""
    total, period = np.eye(system.n), system.period
    parts = segments(system)
    for segment, _, low, high in _visits(parts, period, 0.0, length, _endless(system, parts)):
        z, stepper = segment.modal(segment.W @ total), Stepper(segment, tol)
        for window in stepper.windows(np.array([low, high]), z, None):
            z = window.z[:, -1, -1]
        total = segment.V @ segment.coordinates(z)
    return total


def _endless(system: PeriodicSystem, parts: list[Segment]) -> bool:
    """Whether one segment holds for all times."""
    return len(parts) == 1 and system.E.constant and not len(jump_times(system))


def _visits(
    parts: list[Segment], period: float, begin: float, end: float, endless: bool
) -> Iterator[tuple[Segment, float, float, float]]:
    """Yield each segment that a run meets, the time of its phase 0, and the phases that it uses."""
    if endless:
        if end > begin:
            yield parts[0], 0.0, begin, end
        return
    first, last = (int(np.floor((t - parts[0].start) / period)) for t in (begin, end))
    for offset in period * np.arange(first - 1, last + 2):
        for segment in parts:
            low, high = max(segment.start, begin - offset), min(segment.stop, end - offset)
            if high > low:
                yield segment, offset, low, high


class _Run:
    """One simulation, which fills in the states at the output times from first to last."""

    def __init__(
        self,
        system: PeriodicSystem,
        parts: list[Segment],
        u: Input,
        times: Array,
        tol: float,
        observed: bool,
        negligible: float,
    ) -> None:
        self._parts, self._u, self._times, self._input_tol = parts, u, times, tol
        self._tol = tol = step_tolerance(parts, tol)
        negligible *= tol / self._input_tol
        self._period, self._endless = system.period, _endless(system, parts)
        self._goal: Goal = "output" if observed else "state"
        self._steppers = {part: Stepper(part, tol, self._goal, negligible) for part in parts}
        self._states = np.full((len(times), system.n), np.nan, float if parts[0].real else complex)

    def states(self, x: Array) -> Array:
        """Return the states at all the times."""
        now, end, origin = self._times[0], self._times[-1], self._parts[0].start
        self._states[0], repeats = x, None
        try:
            with np.errstate(over="ignore", invalid="ignore", under="ignore"):
                repeats = self._repeats()
                for first, stop in repeats.runs if repeats else ():
                    x = self._stepped(x, now, origin + first * self._period)
                    assert repeats is not None
                    x, now = repeats.advance(x, first, stop), origin + stop * self._period
                self._states[-1] = self._stepped(x, now, end)
        except OverflowError:
            pass
        if repeats:
            with np.errstate(over="ignore", invalid="ignore", under="ignore"):
                repeats.fill(self._times, self._states)
        return self._states

    def _stepped(self, x: Array, begin: float, end: float) -> Array:
        u, times = self._u, self._times
        done = int(np.searchsorted(times, begin))
        for part, offset, low, high in _visits(
            self._parts, self._period, begin, end, self._endless
        ):
            inner = (
                u.edges[slice(*np.searchsorted(u.edges, [offset + low, offset + high]))] - offset
            )
            grain = 4 * np.spacing(abs(offset) + max(abs(low), abs(high)))
            edges = np.r_[low, inner[(inner > low + grain) & (inner < high - grain)], high]

            def source(starts: Array, lengths: Array, offset: float = offset) -> Array:
                nodes = offset + starts + NODES[:, None] * lengths
                return np.moveaxis(u.at(nodes, nodes[DEGREE // 2]), 2, 0)[..., None]

            z = part.modal(part.W @ x)[:, None]
            for window in self._steppers[part].windows(edges, z, source):
                z = window.z[:, -1, -1]
                reach = offset + window.starts[-1] + window.lengths[-1] + grain
                due = np.arange(done, np.searchsorted(times, reach, "right"))
                found = _evaluated(window, times[due] - offset, np.ones((len(due), 1)))
                self._states[due], done = (part.V @ part.coordinates(found)).T, done + len(due)
            x = part.V @ part.coordinates(z[:, 0])
        return x

    def _repeats(self) -> _Repeats | None:
        """Return the periods that share their work, if they outnumber the columns that costs."""
        parts, period = self._parts, self._period
        if self._endless and parts[0].constant:
            return None
        first, stop = (self._times[[0, -1]] - parts[0].start) / period
        numbers = np.arange(int(np.ceil(first)), int(np.floor(stop)))
        # Both passes over the period carry every state, at some half of the cost of a lone column.
        columns = 8 + (0 if all(part.exact for part in parts) else len(parts[0].V))
        if len(numbers) <= columns:
            return None
        for cuts in _meshes(parts, self._u, period, len(numbers)):
            values, fits = _fitted(self._u, cuts, period * numbers, self._input_tol)
            if fits.mean() > 0.8:
                found = _input_basis(values[fits], self._input_tol, fits.sum() - columns)
                if found is None:
                    return None
                # The errors of all periods add up.
                tol = self._tol / np.sqrt(len(numbers))
                steppers = [Stepper(part, tol, self._goal) for part in parts]
                return _Repeats(steppers, period, cuts, numbers[fits], *found)
        return None


def _evaluated(window: Window, times: Array, mixtures: Array) -> Array:
    count = 1 + len(times) * (len(window.z) + 24) * (DEGREE + 1) // _TIMES
    if not len(times):
        return np.zeros((len(window.z), 0), window.z.dtype)
    chunks = zip(np.array_split(times, count), np.array_split(mixtures, count), strict=True)
    return np.hstack([window.at(*chunk) for chunk in chunks if len(chunk[0])])


def _meshes(parts: list[Segment], u: Input, period: float, periods: int) -> Iterator[Array]:
    """Yield ways to cut the period: at the input's edges if those repeat, or else evenly."""
    origin, ends = parts[0].start, np.array([part.start for part in parts] + [parts[-1].stop])
    density = len(u.edges) / periods

    def joined(phases: Array) -> Array:
        apart = np.abs(phases[:, None] - ends).min(axis=1) > 1e-9 * period
        return np.union1d(ends, phases[apart])

    phases = np.sort((u.edges - origin) % period)
    phases = phases[np.diff(phases, prepend=-np.inf) > 1e-9 * period]
    if density > 2 and len(phases) <= 2 * density + 4:
        yield joined(origin + phases)
    for level in range(int(np.log2(4 * density + 2)) + 1):
        yield joined(origin + period * np.arange(2**level) / 2**level)


def _fitted(u: Input, cuts: Array, offsets: Array, tol: float) -> tuple[Array, Array]:
    """Return u as (periods, panels, nodes, inputs), and the periods in which that holds it."""
    lengths = np.diff(cuts)
    nodes = offsets[:, None, None] + (cuts[:-1, None] + lengths[:, None] * NODES)
    values = u.at(nodes, nodes + 1e-6 * (nodes[..., DEGREE // 2, None] - nodes))
    allowed = 4 * tol * np.abs(values).max(axis=(0, 1, 2))
    fits = np.ones(len(offsets), bool)
    # Each panel of the input is tested, near its ends and inside, so no pulse or kink is missed.
    places = np.array([1e-6, 0.21, 0.55, 0.83, 1 - 1e-6])
    tests = (u.edges[:-1, None] + np.diff(u.edges)[:, None] * places).ravel()
    tests = np.r_[tests, (offsets[:, None] + cuts[:-1] + 0.43 * lengths).ravel()]
    tests = tests[(tests > offsets[0] + cuts[0]) & (tests < offsets[-1] + cuts[-1])]
    for t in np.array_split(tests, 1 + len(tests) // 2**16):
        p = np.searchsorted(offsets + cuts[0], t) - 1
        k = np.clip(np.searchsorted(cuts, t - offsets[p]) - 1, 0, len(lengths) - 1)
        cardinals = interpolation((t - offsets[p] - cuts[k]) / lengths[k])
        errors = np.abs(np.einsum("tj,tji->ti", cardinals, values[p, k]) - u.at(t, t))
        fits[p[(errors > allowed).any(axis=1)]] = False
    return values, fits


def _input_basis(values: Array, tol: float, most: int) -> tuple[Array, Array] | None:
    """Return a few inputs, and each period's multiples of them, by pivoted Gram-Schmidt."""
    scales = np.abs(values).max(axis=(0, 1, 2))
    rest = (values / np.where(scales, scales, 1)).reshape(len(values), -1)
    basis: list[Array] = []
    mixtures: list[Array] = []
    while not basis or np.abs(rest).max() > tol:
        if len(basis) >= most:
            return None
        pivot = rest[np.linalg.norm(rest, axis=1).argmax()]
        basis.append(pivot.reshape(values.shape[1:]) * scales)
        mixtures.append(rest @ pivot.conj() / (np.vdot(pivot, pivot).real or 1.0))
        rest = rest - np.outer(mixtures[-1], pivot)
    return np.stack(basis, axis=-1), np.column_stack(mixtures)


class _Repeats:
    """Whole periods whose inputs are mixtures of a ``basis`` (panels, nodes, inputs, columns)."""

    def __init__(
        self,
        steppers: list[Stepper],
        period: float,
        cuts: Array,
        numbers: Array,
        basis: Array,
        mixtures: Array,
    ) -> None:
        self._steppers, self._period, self._cuts = steppers, period, cuts
        self._numbers, self._basis, self._mixtures = numbers, basis, mixtures
        runs = [list(run) for _, run in groupby(range(len(numbers)), lambda i: numbers[i] - i)]
        self.runs = [(numbers[run[0]], numbers[run[-1]] + 1) for run in runs]
        self._maps = [self._map(stepper) for stepper in steppers]
        first = steppers[0].segment.V
        self._starts = np.full((len(numbers), len(first)), np.nan, self._maps[0][0].dtype)

    def _windows(self, stepper: Stepper) -> Iterator[Window]:
        """Integrate the basis from rest; before it, unless the segment is exact, each state r."""
        part, cuts, count = stepper.segment, self._cuts, self._basis.shape[3]
        free = 0 if part.exact else len(part.V)
        z = part.modal(np.eye(len(part.V), free + count, dtype=part.V.dtype) * (free > 0))

        def source(starts: Array, lengths: Array) -> Array:
            k = np.searchsorted(cuts, starts + lengths / 2) - 1
            x = (starts - cuts[k] + NODES[:, None] * lengths) / (cuts[k + 1] - cuts[k])
            values = np.einsum("nsj,sjic->insc", interpolation(x), self._basis[k])
            return np.pad(values, ((0, 0), (0, 0), (0, 0), (free, 0)))

        return stepper.windows(cuts[(cuts >= part.start) & (cuts <= part.stop)], z, source, free)

    def _map(self, stepper: Stepper) -> tuple[Array, Array]:
        part, count = stepper.segment, self._basis.shape[3]
        for window in self._windows(stepper):
            end = window.z[:, -1, -1]
        end = part.V @ part.coordinates(end)
        free = part.propagator(part.stop - part.start) if part.exact else end[:, :-count] @ part.W
        return free, end[:, -count:]

    def advance(self, x: Array, first: int, stop: int) -> Array:
        """Take x through these periods."""
        for i in range(*np.searchsorted(self._numbers, [first, stop])):
            self._starts[i] = x
            for free, forced in self._maps:
                x = free @ x + forced @ self._mixtures[i]
        return x

    def fill(self, times: Array, states: Array) -> None:
        """Write the states at those of the times that lie in these periods."""
        offsets = self._period * self._numbers
        period = np.searchsorted(self._cuts[0] + offsets, times, "right") - 1
        ends = self._cuts[0] + self._period * (self._numbers + 1)
        due = np.flatnonzero((period >= 0) & (times < ends[period]))
        used, period = np.unique(period[due], return_inverse=True)
        phases = times[due] - offsets[used][period]
        x, mixtures = self._starts[used], self._mixtures[used]
        starts = [stepper.segment.start for stepper in self._steppers]
        # A time within rounding of a segment's start needs no second pass.
        grain = 4 * np.spacing(np.abs(times).max())
        which = np.searchsorted([*starts[1:], self._cuts[-1]], phases + grain)
        for k, (stepper, (free, forced)) in enumerate(zip(self._steppers, self._maps, strict=True)):
            first = (which == k) & (phases <= starts[k] + grain)
            states[due[first]] = x[period[first]]
            if (inner := (which == k) & ~first).any():
                rows = period[inner]
                states[due[inner]] = self._inside(stepper, phases[inner], x, mixtures, rows)
            x = x @ free.T + mixtures @ forced.T
        states[due[which == len(starts)]] = x[period[which == len(starts)]]

    def _inside(
        self, stepper: Stepper, phases: Array, x: Array, mixtures: Array, rows: Array
    ) -> Array:
        part = stepper.segment
        r = x @ part.W.T
        z = np.zeros((len(part.rates), len(phases)), np.result_type(part.rates, r))
        if part.exact:
            z += np.exp(np.outer(part.rates, phases - part.start)) * part.modal(r.T)[:, rows]
        else:
            mixtures = np.hstack([r, mixtures])
        waiting = np.ones(len(phases), bool)
        for window in self._windows(stepper):
            reach = window.starts[-1] + window.lengths[-1]
            due = waiting & ((phases <= reach) | (reach >= part.stop - 1e-3 * window.lengths[-1]))
            z[:, due] += _evaluated(window, phases[due], mixtures[rows[due]])
            waiting &= ~due
        return np.asarray(part.V @ part.coordinates(z)).T
