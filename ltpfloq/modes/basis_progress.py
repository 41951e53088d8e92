"""Whether the rounds that extend a spatial basis are paying."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.basis_steps import Wish

_PATIENCE = 10  # rounds
_MOST_PASSES = 40
_FORECAST_FROM = 600  # vectors; before that, the residuals have yet to reach their true pace


class Progress:
    """Compares the residuals of each round with those of the last.

    Attributes:
        rate: The typical factor by which the last round shrank the modes' residuals.
        slow: Whether the worst residual has failed to halve, twice in a row.
    """

    def __init__(self) -> None:
        self.rate, self.slow = 0.0, False
        self._before: list[Wish] = []
        self._coverage: list[tuple[int, float]] = []
        self._passes: Counter[int] = Counter()
        self._worst, self._slow_rounds = np.inf, 0
        self.restart()

    def restart(self) -> None:
        """Forget how close the goals were, because they have changed."""
        self._least, self._idle = np.inf, 0

    def note(self, of_modes: Sequence[Wish], of_response: Sequence[Wish]) -> None:
        """Take in a round's residuals, and give up if they have long stopped falling."""
        ratios = [
            now.leftover.size / then.leftover.size
            for then in self._before
            for now in of_modes
            if now.adjoint == then.adjoint and abs(now.point - then.point) <= 0.02 * abs(now.point)
        ]
        self.rate = float(np.median(ratios)) if ratios else 0.0
        self._before = [wish for wish in of_modes if wish.excess > 3]
        logs = np.log([1.0, *(max(wish.excess, 1.0) for wish in (*of_modes, *of_response))])
        halved = not self._worst - np.log(2) < logs.max() or not logs.any()
        self._worst, self._slow_rounds = logs.max(), 0 if halved else self._slow_rounds + 1
        self.slow = self._slow_rounds >= 2
        self._idle = 0 if logs.sum() < self._least - 0.2 or not logs.any() else self._idle + 1
        self._least = min(self._least, logs.sum())
        if self._idle > _PATIENCE:
            raise ConvergenceError("the residuals have stopped falling")

    def count_pass(self, size: int) -> None:
        """Give up if the search keeps going round with a basis of the same size."""
        self._passes[size] += 1
        if self._passes[size] > _MOST_PASSES:
            raise ConvergenceError("the modes of the projected system do not settle")

    def forecast(self, size: int, excess: float, reach: float) -> None:
        """Give up if, at its power law so far, the response's excess needs a basis past ``reach``.

        That is so when the ports excite all modes alike, as random or point ports can.
        """
        earlier = [record for record in self._coverage if 2 * record[0] <= size]
        self._coverage.append((size, excess))
        if earlier and size >= _FORECAST_FROM and excess > 1:
            power = np.log(earlier[-1][1] / excess) / np.log(size / earlier[-1][0])
            if np.log(excess) > power * np.log(reach / size) and reach < np.inf:
                raise ConvergenceError("the response needs too large a basis")
