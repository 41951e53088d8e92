"""The norms of a small system whose response is solved in time.

With jumps, or strong growth within the period, the PHV has a resonance beside every multiple of ω,
and no sampling of frequencies gathers them all. Over one period they are all there at once.
Each norm comes with the text of a warning, which is empty if none is due.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from ltpfloq.analysis.peaks import local_peaks, resolving_grid, shifted_poles
from ltpfloq.analysis.series import at_times, largest_value
from ltpfloq.dense.collocation import DEGREE, NODES, Stepper, interpolation, tails
from ltpfloq.dense.cycle import Cycle
from ltpfloq.dense.gmres import lengths
from ltpfloq.dense.implicit import ROUNDING, STEP_PHASE, ImplicitSteps, amplified
from ltpfloq.dense.segments import Segment, step_tolerance
from ltpfloq.dense.step_maps import (
    MAX_DEGREE,
    REACH,
    StepMap,
    graded_rule,
    polynomials,
    sampled,
    step_counts,
    step_maps,
)
from ltpfloq.dense.transfer import DenseTransfer
from ltpfloq.system.arrays import Array, hermitian, product
from ltpfloq.system.harmonics import depth

_NEUTRAL = 1e-10  # a multiplier this near to the unit circle may lie on it
_MAX_LANCZOS, _MAX_PEAKS, _MAX_STEPS, _MAX_MESHES = 80, 6, 512, 4
_CLENSHAW_CURTIS = (
    legendre.leggauss(DEGREE)[1] / 2 @ interpolation((1 + legendre.leggauss(DEGREE)[0]) / 2)
)


def _steps(transfer: DenseTransfer, frequency: float, degree: int, tol: float) -> list[StepMap]:
    parts, tol = transfer.segments, step_tolerance(transfer.segments, 0.1 * tol)
    counts = step_counts(parts, np.full(len(parts), frequency))
    pairs = zip(parts, counts, strict=True)
    return [step for part, count in pairs for step in step_maps(part, count, (degree, degree), tol)]


def _unbounded(cycle: Cycle, period: float) -> tuple[float, str] | None:
    """Return the norm and its warning, unless every mode decays."""
    sizes = np.nan_to_num(np.abs(cycle.multipliers), nan=np.inf)
    if abs(sizes.max() - 1) <= _NEUTRAL:
        exponent = np.log(cycle.multipliers[sizes.argmax()]) / period
        return np.inf, (
            f"the exponent {exponent:.6g} is neutral within its error, so the norm is taken to "
            "be infinite"
        )
    return (np.inf, "") if sizes.max() > 1 else None


def h2_in_time(transfer: DenseTransfer, tol: float) -> tuple[float, str]:
    """Average over τ the energy of the response to an impulse at τ, and take the root.

    An impulse is followed to the end of its step. The energy after that is a quadratic form in
    the state, known by its square-root factor.
    """
    if transfer.implicit and (found := _implicit_h2(transfer.implicit.steps, tol)):
        return found
    steps, period = _steps(transfer, 0.0, 0, tol), transfer.system.period
    cycle = Cycle([step.propagator for step in steps])
    if infinite := _unbounded(cycle, period):
        return infinite
    factors = cycle.energy_factors([step.energy for step in steps])
    total, pending = 0.0, []
    for step, factor in zip(steps, factors[1:], strict=True):
        part = next(p for p in transfer.segments if step.start + step.length / 2 < p.stop)
        later = factor @ part.V
        if part.constant:
            total += _constant_energy(part, step.length, later)
            continue
        stepper = Stepper(part, step_tolerance(transfer.segments, tol), "samples")
        energies = partial(_impulse_energies, stepper, step.start + step.length, later)
        pending.append((energies, step.start, step.length))
    while pending:
        values = [energies(start + length * NODES) for energies, start, length in pending]
        parts = [
            length * _CLENSHAW_CURTIS @ v for (*_, length), v in zip(pending, values, strict=True)
        ]
        allowed, halves = tol * (total + sum(parts)), []
        for (energies, start, length), v, energy in zip(pending, values, parts, strict=True):
            error = length * tails(v.reshape(1, -1, 1, 1)).item()
            # A layer needs only to be narrow; elsewhere the rule is far better than its tail.
            if error <= allowed * max(length / period, 0.05):
                total += float(energy)
            else:
                halves += [(energies, start + k * length / 2, length / 2) for k in (0, 1)]
        pending = halves
    return float(np.sqrt(total / period)), ""


def _implicit_h2(implicit: ImplicitSteps, tol: float) -> tuple[float, str] | None:
    """Return the norm from impulses at the starts of equal steps, which shorten until it settles.

    The energy is smooth and periodic in τ, so its plain mean converges fast. That fails, and None
    is returned, if the stiff transient of an impulse shows in the output.
    """
    period, count, norms = implicit.system.period, len(implicit.edges), []
    for _ in range(_MAX_MESHES):
        times = period * np.arange(count) / count
        steps = [implicit.step_map(t, period / count) for t in times]
        cycle = Cycle([step.propagator for step in steps])
        if infinite := _unbounded(cycle, period):
            return infinite
        pairs = zip(
            cycle.energy_factors([s.energy for s in steps]), implicit.drivers(times), strict=False
        )
        norms.append(float(np.sqrt(np.mean([np.linalg.norm(Z @ B) ** 2 for Z, B in pairs]))))
        if len(norms) > 1:
            change, rounding = abs(norms[-1] - norms[-2]), _rounding(cycle, steps)
            # The change is at least a quarter of the last error but one, even at first order.
            if 4 * change <= max(tol, 10 * rounding) * norms[-1]:
                error = max(change / (norms[-1] or 1.0), rounding)
                return norms[-1], amplified("the H2 norm", error, tol)
        count += count // 3 + 1
    return None


def _rounding(cycle: Cycle, steps: list[StepMap]) -> float:
    """Estimate the relative error that rounding leaves in the output, at the sharpest resonance."""
    rng, nearest = np.random.default_rng(0), np.abs(cycle.multipliers).argmax()
    turns = np.full(4, np.exp(1j * np.angle(cycle.multipliers[nearest])))
    x = cycle.solve(
        turns, np.array([s.inputs @ rng.standard_normal((s.inputs.shape[1], 4)) for s in steps])
    )
    noise = cycle.solve(turns, ROUNDING * rng.standard_normal(x[1:].shape) * x[1:])
    size, error = (
        np.linalg.norm([s.outputs @ v for s, v in zip(steps, z, strict=False)]) for z in (x, noise)
    )
    return float(error / (size or 1.0))


def _constant_energy(part: Segment, length: float, later: Array) -> float:
    """Integrate over the impulses of a step on which only the time since an impulse matters."""
    total, driven = 0.0, part.modal(part.B.terms[0])
    for times, weights in graded_rule(part.rates, length):
        r = part.coordinates(np.exp(np.outer(part.rates, times))[..., None] * driven[:, None])
        for matrix, shares in ((part.C.terms[0], length - times), (later, 1.0)):
            squares = np.abs(np.tensordot(matrix, r, 1)) ** 2
            total += float(squares.sum(axis=(0, 2)) @ (weights * shares))
    return total


def _impulse_energies(stepper: Stepper, end: float, later: Array, times: Array) -> Array:
    """Return the energy for an impulse at each time. Each joins the integration as new columns."""
    part = stepper.segment
    impulses = part.B.at(times)
    z, energies = part.modal(impulses[0][:, :0]), np.zeros(len(times) * impulses.shape[2])
    for impulse, edges in zip(impulses, pairwise([*times, end]), strict=True):
        z = np.hstack([z, part.modal(impulse)])
        if edges[1] - edges[0] > 1e-14 * abs(end):
            for _, weights, y, z in sampled(stepper, np.array(edges), z):  # noqa: B007, B020
                energies[: y.shape[2]] += weights @ np.sum(np.abs(y) ** 2, axis=1)
    energies += np.sum(np.abs(later @ part.coordinates(z)) ** 2, axis=0)
    return np.asarray(energies.reshape(len(times), -1).sum(axis=1))


class _Lifted:
    """The map from input to output over one period, for signals with u(t + T) = exp(iνT) u(t)."""

    def __init__(self, transfer: DenseTransfer, steps: list[StepMap]) -> None:
        system = transfer.system
        self._period, self._steps = system.period, steps
        self.cycle = Cycle([step.propagator for step in steps])
        self._backward = Cycle([hermitian(step.propagator) for step in steps[::-1]])
        self._direct = [step.direct + _multiplier(system.D, system.omega, step) for step in steps]

    def _gram(self, turns: Array, u: Array, kept: float) -> Array:
        """Apply G* G to (steps, coefficients, ν), within this share of the polynomials."""
        steps = self._steps
        x = self.cycle.solve(
            turns, np.array([product(s.inputs, v) for s, v in zip(steps, u, strict=True)])
        )
        y = np.array(
            [product(s.outputs, x[k]) + product(self._direct[k], u[k]) for k, s in enumerate(steps)]
        )
        y[:, int(kept * y.shape[1]) :] = 0
        forcing = np.array(
            [product(hermitian(s.outputs), v) for s, v in zip(steps, y, strict=True)]
        )
        p = self._backward.solve(turns.conj(), forcing[::-1])[::-1]
        u = np.array(
            [
                product(hermitian(s.inputs), p[k + 1]) + product(hermitian(self._direct[k]), y[k])
                for k, s in enumerate(steps)
            ]
        )
        u[:, int(kept * u.shape[1]) :] = 0
        return u

    def gains(self, frequencies: Array, tol: float, kept: float = 1.0) -> tuple[Array, float]:
        """Return the norms by Lanczos' method, and the relative error of the largest."""
        shape = (len(self._steps), self._direct[0].shape[1])
        start = np.random.default_rng(0).standard_normal(shape)
        start[:, int(kept * shape[1]) :] = 0
        v = np.tile(start.ravel() / np.linalg.norm(start) + 0j, (len(frequencies), 1))
        turns, before = np.exp(1j * frequencies * self._period), 0 * v
        T = np.zeros((len(v), _MAX_LANCZOS + 1, _MAX_LANCZOS + 1))
        gains, errors, busy = np.zeros(len(v)), np.zeros(len(v)), np.arange(len(v))
        history = []
        for j in range(_MAX_LANCZOS):
            w = self._gram(turns[busy], v.T.reshape(*shape, -1), kept).reshape(-1, len(v)).T
            T[busy, j, j] = np.sum(v.conj() * w, axis=1).real
            w = w - T[busy, j, j, None] * v - T[busy, j, j - 1, None] * before
            T[busy, j + 1, j] = sizes = lengths(w)
            values, vectors = np.linalg.eigh(T[busy, : j + 1, : j + 1])
            gains[busy] = np.sqrt(np.maximum(values[:, -1], 0))
            history.append(gains.copy())
            # The residual bounds the error. In a cluster, the rise since half the steps does too.
            errors[busy] = sizes * np.abs(vectors[:, -1, -1]) / (values[:, -1] + 1e-300)
            if j > 2:
                errors = np.minimum(errors, 1 - history[j // 2] / (gains + 1e-300))
            going = (errors[busy] > tol) & (sizes > 0) if j else sizes > 0
            busy, before, v = busy[going], v[going], w[going] / sizes[going, None]
            if not len(busy):
                break
        return gains, float(errors[gains.argmax()])


def _multiplier(D: Array, omega: float, step: StepMap) -> Array | float:
    """Return the Galerkin matrix of the product with D(t)."""
    if not D.any():
        return 0.0
    degree = len(step.direct) // D.shape[0]
    x, weights = legendre.leggauss(degree + int(depth(D) * omega * step.length / 2))
    values = polynomials((1 + x) / 2, step.length, degree)
    scaled = at_times(D, omega, step.start + step.length * (1 + x) / 2)
    matrix = np.einsum(
        "t,ti,tj,tpm->ipjm", weights * step.length / 2, values, values, scaled, optimize=True
    )
    return np.asarray(matrix.reshape(step.direct.shape))


def hinf_in_time(transfer: DenseTransfer, tol: float) -> tuple[float, str]:
    """Return the peak over ν of the lifted map's norm, on steps that shorten until it settles.

    The maps are projections, so each value is a lower bound.
    """
    system, parts = transfer.system, transfer.segments
    growing = np.concatenate([part.rates[part.rates.real > 0] for part in parts])
    frequency = max(system.omega, 1.5 * np.abs(growing).max(initial=0.0))
    longest, at_infinity = max(part.stop - part.start for part in parts), largest_value(system.D)
    implicit = transfer.implicit and transfer.implicit.steps
    reach = STEP_PHASE if implicit else REACH
    while True:
        if implicit:
            edges = implicit.mesh(frequency)
            steps = [implicit.step_map(low, high - low) for low, high in pairwise(edges)]
            longest = np.diff(edges).max()
        else:
            steps = _steps(transfer, frequency, MAX_DEGREE, tol)
        lifted = _Lifted(transfer, steps)
        if infinite := _unbounded(lifted.cycle, system.period):
            return infinite
        peak, place = _peak(lifted, system.omega, system.real, tol)
        (peak,), error = lifted.gains(np.array([place]), tol / 2)
        coarse = lifted.gains(np.array([place]), tol / 2, 0.7)[0][0]
        rise = abs(peak - coarse)
        error = 0.0 if peak + 2 * rise < at_infinity else error
        rise, peak = max(peak + rise - max(peak, at_infinity), 0.0), max(peak, at_infinity)
        held = max(frequency, reach / longest)
        hidden, height = _hidden_peak(parts, held, peak)
        rounding = _rounding(lifted.cycle, steps)
        if rise <= max(tol, rounding) * peak and not hidden:
            break
        frequency = max(2 * held, 1.2 * hidden)
        if frequency * system.period > _MAX_STEPS * reach:
            error = max(error, rise / peak, height / peak - 1)
            peak = max(peak, height)
            break
    doubt = f"the H∞ norm is accurate only to about {error:.0e}: its input is too fast or broad"
    return float(peak), doubt if error > tol else amplified("the H∞ norm", rounding, tol)


def _peak(lifted: _Lifted, omega: float, even: bool, tol: float) -> tuple[float, float]:
    """Return the highest gain and its frequency, from a grid that resolves the multipliers."""
    multipliers = lifted.cycle.multipliers
    exponents = np.log(multipliers[np.abs(multipliers) > 1e-3]) * omega / (2 * np.pi)
    band = (0.0 if even else -omega / 2, omega / 2)
    grid = resolving_grid(shifted_poles(exponents, omega, 1), *band)
    grid = np.union1d(grid, np.linspace(*band, 5))
    chunks = np.array_split(grid, 1 + len(grid) // 128)
    gains = np.concatenate([lifted.gains(chunk, 1e-3)[0] for chunk in chunks])
    brackets = np.array([peak.bracket for peak in local_peaks(grid, gains)[:_MAX_PEAKS]])
    best = (0.0, 0.0)
    while len(brackets):
        points = np.linspace(brackets[:, 0], brackets[:, 1], 9, axis=1)
        gains = lifted.gains(points.ravel(), tol)[0].reshape(points.shape)
        rows, tops = np.arange(len(points)), gains.argmax(axis=1)
        best = max(best, (gains.max(), points.flat[gains.argmax()]))
        sides = np.clip(tops[:, None] + np.array([-1, 1]), 0, 8)
        # A parabola rises above the best of three points by under a quarter of their spread.
        rises = (gains[rows, tops] - gains[rows[:, None], sides].min(axis=1)) / 4
        going = (rises > tol * best[0] / 2) & (gains[rows, tops] + 2 * rises >= best[0])
        brackets = points[rows[:, None], sides][going & (np.ptp(points, axis=1) > 1e-14 * omega)]
    return best


def _hidden_peak(parts: list[Segment], held: float, peak: float) -> tuple[float, float]:
    """Return the frequency and the height of a frozen system's peak that the steps do not hold.

    Only one that could rival ``peak`` counts; otherwise both are 0.
    """
    found = (0.0, 0.0)
    for part in parts:
        rates, into, back = part.eigenvectors
        middle = np.array([(part.start + part.stop) / 2])
        driven, seen = into @ part.B.at(middle)[0], part.C.at(middle)[0] @ back
        fast = np.abs(rates) > held
        ladder = np.geomspace(held, max(held, np.abs(rates).max()), 64)
        points = np.r_[held, -held, rates.imag[np.abs(rates.imag) > held], ladder, -ladder]
        # A frozen mode that hardly decays is taken to live for a thousand periods.
        widths = np.maximum(np.abs(rates.real), 1e-3 / (parts[-1].stop - parts[0].start))
        gaps = 1j * (points[:, None] - rates.imag) + widths
        gains = np.linalg.norm((seen / gaps[:, None]) @ driven, 2, axis=(1, 2))
        if fast.any() and gains.max() > max(1.001 * gains[:2].max(), peak / 3, found[1]):
            found = float(abs(points[gains.argmax()])), float(gains.max())
    return found
