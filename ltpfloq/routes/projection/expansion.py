"""Which directions extend the basis in a round, and which preconditioner each of them gets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ltpfloq.errors import ConvergenceError
from ltpfloq.routes.projection.preconditioners import MAX_SHIFTS, Choice, Preconditioners
from ltpfloq.routes.projection.projected import Projected
from ltpfloq.routes.projection.residual import Residual
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array, hermitian

_WIDTH = 24  # new directions for each preconditioner in a round, unless the basis is large
_AMBITION = 0.1  # the share of a residual that is left for a later round
_POOR_RATE = 0.35  # of a round, from which on frozen phases repay their factorisations
_PATIENCE = 10  # rounds without progress
_PHASE_SAMPLES = 64


class Demand(NamedTuple):
    """A residual that should shrink by the factor `excess`, perhaps with a given preconditioner.

    A `relative` excess only ranks the residuals of one round, so it says nothing about progress.
    """

    residual: Residual
    excess: float
    choice: Choice | None = None
    relative: bool = False


#: For each preconditioner, and whether its adjoint is meant, the factors of some residuals.
Directions = dict[tuple[Choice, bool], Array]


def strongest_factors(residuals: Sequence[Residual], real: bool, floor: float, most: int) -> Array:
    """The factors of the leading singular directions of all the columns, down to `floor`.

    There is at least one direction. If `real`, they are those of the real and imaginary parts.
    """
    sketch = np.hstack([part.sketch.reshape(len(part.sketch), -1) for part in residuals])
    factors = np.hstack([part.factors.reshape(len(part.factors), -1) for part in residuals])
    if real:
        sketch, factors = (np.ascontiguousarray(part).view(float) for part in (sketch, factors))
    sizes = np.linalg.norm(sketch, axis=0)
    # Columns that together stay below half the floor cannot change the choice.
    order = np.argsort(sizes, kind="stable")
    kept = order[min(np.searchsorted(np.cumsum(sizes[order] ** 2), floor**2 / 4), len(order) - 1) :]
    sketch, factors = sketch[:, kept], factors[:, kept]
    # One step of subspace iteration from the longest columns finds them well enough.
    space = np.linalg.qr(sketch[:, -2 * most :])[0]
    space = np.linalg.qr(sketch @ (hermitian(sketch) @ space))[0]
    _, strengths, turns = np.linalg.svd(hermitian(space) @ sketch, full_matrices=False)
    count = int(np.clip(np.count_nonzero(strengths > floor), 1, most))
    return np.asarray(factors @ hermitian(turns[:count]))


class FrozenPhases:
    """A few values of A(t), the mean first, such that every time of the period has one near it.

    Under strong modulation the mean is a poor preconditioner for fine scales. Those follow the
    coefficients almost at once, so the operator frozen at each time is a good one.
    """

    def __init__(self, projected: Projected) -> None:
        self._A, self._period = projected.system.A, projected.system.period
        self._sizes = np.linalg.norm(projected.matrix(projected.weights[0]), axis=(1, 2))
        values = self._values(_PHASE_SAMPLES)
        self.centres = np.eye(1, len(self._sizes), dtype=values.dtype)
        for _ in range(2 if len(self._sizes) == 2 else 4):
            farthest = self._distances(values).min(axis=1).argmax()
            self.centres = np.vstack([self.centres, values[farthest]])
        for _ in range(10):
            nearest = self._distances(values).argmin(axis=1)
            for phase in np.unique(nearest[nearest > 0]):
                self.centres[phase] = values[nearest == phase].mean(axis=0)

    def _values(self, samples: int) -> Array:
        return self._A.weights(np.arange(samples) * self._period / samples).T

    def _distances(self, values: Array) -> Array:
        return np.asarray(np.linalg.norm((values[:, None] - self.centres) * self._sizes, axis=2))

    def nearest(self, samples: int) -> Array:
        """The phase that is nearest to A(t) at each of the times jT / samples."""
        return np.asarray(self._distances(self._values(samples)).argmin(axis=1))


class Expansion:
    """Uses the first preconditioner, and adds others where rounds pay poorly. Not collective."""

    def __init__(self, preconditioners: Preconditioners, shifts: Sequence[complex] = ()) -> None:
        self._first, self._shared = preconditioners.first, preconditioners.hermitian
        self._may_freeze = not preconditioners.own  # a plug-in knows no other matrix than the mean
        self._others = list(shifts[1 - MAX_SHIFTS :])
        self._phases: FrozenPhases | None = None
        self.restart()

    def restart(self) -> None:
        """Forget how close the goals were, because they have changed."""
        self._before: list[Demand] = []
        self._worst = self._least = np.inf
        self._slow_rounds = self._idle = 0

    def directions(self, projected: Projected, demands: Sequence[Demand]) -> Directions:
        """Compress the residuals to a few for each preconditioner."""
        self._adapt(projected, demands)
        groups: dict[tuple[Choice, bool], list[Residual]] = {}
        for residual, excess, given, _ in demands:
            # In units of what may be left of it after this round.
            residual = residual.times(min(1.5 * excess, 1 / _AMBITION) / residual.norm)
            for choice, part in [(given, residual)] if given else self._dealt(projected, residual):
                shared = choice.energy or (
                    self._shared and not (choice.shift.imag or choice.frozen)
                )
                groups.setdefault((choice, residual.adjoint and not shared), []).append(part)
        strongest = max(part.norm for parts in groups.values() for part in parts)
        least = min(0.5, strongest / 2)
        groups = {key: parts for key, parts in groups.items() if max(p.norm for p in parts) > least}
        choices = len({choice for choice, _ in groups})
        width = int(max(_WIDTH, len(demands), projected.size // 8) / np.sqrt(choices))
        return {
            key: strongest_factors(parts, projected.real and not key[0].shift.imag, 0.6, width)
            for key, parts in groups.items()
        }

    def _adapt(self, projected: Projected, demands: Sequence[Demand]) -> None:
        """Compare a round with the last one, and give up if the residuals have long stood still."""
        logs = np.log([demand.excess for demand in demands])
        halved = not self._worst - np.log(2) < logs.max()
        self._worst, self._slow_rounds = logs.max(), 0 if halved else self._slow_rounds + 1
        self._idle = 0 if logs.sum() < self._least - 0.2 else self._idle + 1
        self._least = min(self._least, logs.sum())
        free = [demand for demand in demands if demand.choice is None]
        if self._idle > _PATIENCE and not all(demand.relative for demand in free):
            raise ConvergenceError("the residuals have stopped falling")
        ratios = [
            now.residual.norm / then.residual.norm
            for then in self._before
            for now in free
            if now.residual.adjoint == then.residual.adjoint
            and abs(_centre(now) - _centre(then)) <= 0.02 * abs(_centre(now))
        ]
        self._before = [demand for demand in free if demand.excess > 3]
        A = projected.equations.coefficients[0]
        may_freeze = self._may_freeze and projected.order == 1 and A.assembled and not A.constant
        if may_freeze and self._phases is None and ratios and np.median(ratios) > _POOR_RATE:
            self._phases = FrozenPhases(projected)
        if self._slow_rounds >= 2 and free:
            self._add_shift(projected, max(free, key=lambda demand: demand.excess).residual)

    def _add_shift(self, projected: Projected, residual: Residual) -> None:
        """Factor near the strongest harmonic of a residual, unless a shift is there already."""
        strongest = np.argmax(np.linalg.norm(residual.sketch, axis=0))
        point = complex(_upper(projected, residual.points).flat[strongest])
        distance = min(abs(shift - point) for shift in (self._first.shift, *self._others))
        if distance > 0.3 * abs(point) + 2 * projected.omega:
            self._others = [*self._others, point + 0.02 * abs(point)][1 - MAX_SHIFTS :]

    def _dealt(self, projected: Projected, residual: Residual) -> Iterator[tuple[Choice, Residual]]:
        """Deal the harmonics to the nearest shifts, and those of the first to the phases."""
        shifts = np.array([self._first.shift, *self._others], complex)
        nearest = np.abs(_upper(projected, residual.points)[..., None] - shifts).argmin(axis=-1)
        for index in np.unique(nearest[nearest > 0]):
            part = residual.part(nearest == index)
            mirrored = part.points != _upper(projected, part.points)
            factors, sketch = (np.where(mirrored, x.conj(), x) for x in part[:2])
            yield Choice(complex(shifts[index])), part._replace(factors=factors, sketch=sketch)
        rest = residual.times(nearest == 0) if nearest.any() else residual
        if self._phases is None:
            yield self._first, rest
            return
        count = rest.points.shape[-1]
        factors, sketch = (harmonics.to_samples(x, count) / np.sqrt(count) for x in rest[:2])
        rest = rest._replace(factors=factors, sketch=sketch)
        nearest = np.broadcast_to(self._phases.nearest(count), rest.points.shape)
        for phase in np.unique(nearest):
            frozen = tuple(self._phases.centres[phase].tolist()) if phase else ()
            yield self._first._replace(frozen=frozen), rest.part(nearest == phase)


def _centre(demand: Demand) -> complex:
    return complex(demand.residual.points.mean())


def _upper(projected: Projected, points: Array) -> Array:
    """Mirror points into the upper half plane, if the basis holds conjugates anyway."""
    return np.where(projected.real & (points.imag < 0), points.conj(), points)
