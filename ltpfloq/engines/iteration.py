"""Krylov solves that are judged by their true residual, never by the method's own estimate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.engines.backend import Krylov
from ltpfloq.engines.protocols import Array, Map

if TYPE_CHECKING:
    from ltpfloq.system.team import Team

ROUNDING = 64 * float(np.finfo(float).eps)
_ROUNDS = 5


def lengths(team: Team, x: Array) -> Array:
    """The 2-norm of each x[i], over all ranks."""
    flat = np.ascontiguousarray(x, dtype=complex).reshape(len(x), x[0].size).view(float)
    return np.sqrt(np.asarray(team.sum(np.einsum("ij,ij->i", flat, flat))))


@dataclass
class Equation:
    """K x = b and its preconditioner. The maps act on stacks of vectors, first axis first.

    `sizes()` gives the 1-norm of each column of K, shaped to multiply a vector.
    """

    team: Team
    apply: Map
    precondition: Map
    sizes: Callable[[], Array]
    exact: bool = False

    def rounding(self, x: Array) -> Array:
        """The residual that rounding alone would leave in each vector."""
        return ROUNDING * lengths(self.team, x * self.sizes())


@dataclass
class Outcome:
    """The best iterates, the most iterations that any took, their sum, and a cause of failure."""

    x: Array
    longest: int = 0
    iterations: int = 0
    failure: str | None = None


def iterate(
    krylov: Krylov,
    equation: Equation,
    rhs: Array,
    tol: float,
    limit: int,
    start: Array | None = None,
) -> Outcome:
    """Solve for each right-hand side within `limit` iterations; stop at the first that fails."""
    sizes = lengths(equation.team, rhs)
    if equation.exact:
        start = equation.precondition(rhs)
    outcome = Outcome(np.zeros(rhs.shape, complex) if start is None else start)
    errors = sizes if start is None else lengths(equation.team, rhs - equation.apply(start))
    if not np.isfinite(errors).all():
        return Outcome(np.zeros(rhs.shape, complex), failure="the solve gave NaN or infinity")
    if equation.exact:
        outcome.longest, outcome.iterations = 1, len(rhs)
    goals = tol * sizes
    if equation.exact and (errors > goals).any():
        goals = np.maximum(goals, equation.rounding(outcome.x))
    for i in np.flatnonzero(errors > goals):
        used, outcome.failure = _refine(
            krylov, equation, rhs[i : i + 1], outcome.x[i : i + 1], goals[i], limit, start is None
        )
        outcome.iterations += used
        outcome.longest = max(outcome.longest, used)
        if outcome.failure is not None:
            break
    return outcome


def _refine(
    krylov: Krylov, equation: Equation, b: Array, x: Array, goal: float, limit: int, zero: bool
) -> tuple[int, str | None]:
    """Improve x in place, starting the method again where its estimate has drifted."""

    def flat(function: Map) -> Map:
        return lambda vector: function(vector.reshape(b.shape)).ravel()

    residual = b if zero else b - equation.apply(x)
    error = float(lengths(equation.team, residual)[0])
    used, reason = 0, None
    for _ in range(_ROUNDS):
        step, iterations, reason = krylov.solve(
            flat(equation.apply),
            flat(equation.precondition),
            residual.ravel() / error,
            max(0.9 * goal / error, ROUNDING),
            limit - used,
        )
        used += iterations
        with np.errstate(all="ignore"):
            trial = x + error * step.reshape(b.shape)
            residual = b - equation.apply(trial)
            after = float(lengths(equation.team, residual)[0])
        if after <= goal or (np.isfinite(after) and after <= equation.rounding(trial)[0]):
            x[...] = trial
            return used, None
        if not after < error:
            break
        x[...], error = trial, after
        if reason is not None or used >= limit:
            break
    relative = error / lengths(equation.team, b)[0]
    cause = reason or "the true residual stagnated"
    return used, f"{cause}; the relative residual was {relative:.0e} after {used} iterations"
