"""Floquet modes as the user gets them."""

from collections.abc import Sequence
from importlib import import_module
from itertools import groupby
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from scipy import linalg

from ltpfloq.errors import InputError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection, are_conjugate
from ltpfloq.modes.ranking import leading, ranked
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem

STABLE, UNSTABLE, MARGINAL = "stable", "unstable", "marginal within the error"
LONGEST_TABLE = 40


def verdict_of(blocks: Sequence[ModeBlock]) -> str:
    """What these modes say about stability, given their errors."""
    if any(block.exponents.real.max() > block.error for block in blocks):
        return UNSTABLE
    if all(block.exponents.real.max() < -block.error for block in blocks):
        return STABLE
    return MARGINAL


class Modes:
    """Floquet modes, most dominant or rightmost first. Every array is the same on all ranks.

    With P(t), Q(t) and R they are a partial Floquet transformation: x = P(t) exp(Rt) z solves the
    unforced system, and Q(t)* E(t) P(t) = M = I at every time.

    Attributes:
        exponents: the exponents λ, each the member of λ + ikω whose harmonics are centred on 0.
        dominance: by the measure asked for. Infinite for a neutral mode, 0 for one that the ports
            cannot see, NaN without ports. The modes of a block share one value.
        residuals: the larger of the left and right relative residuals.
        errors: estimates of the absolute errors of the exponents.
        verdict: "stable", "unstable" or "marginal within the error", judged from every mode that
            was found. Only `rightmost_modes` and `all_modes` look for the modes that decide it.
        complete: whether there is evidence that no mode which belongs in the list is missing.
        evidence: what that evidence is, or why there is none.
        max_frequency: `complete` holds up to this |Im λ|; infinite if it holds for all.
        route: the method that gave the answer; empty in a file that does not record it.
        iterations: iterations until the last of these modes converged.
        check_iterations: iterations spent after that, on checking completeness.
        solves: all linear solves, checks included.
        history: the search's record of its iterations.
        omega: the frequency of the system, 0 if it has none.
    """

    def __init__(
        self,
        blocks: Sequence[ModeBlock],
        dominance: Sequence[float] | Array,
        *,
        omega: float,
        system: PeriodicSystem | None = None,
        rows: int = 0,
        order: str = "dominance",
        measure: str = "energy",
        verdict: str | None = None,
        complete: bool = False,
        evidence: str = "",
        iterations: int = 0,
        check_iterations: int = 0,
        solves: int = 0,
        history: Sequence[Any] = (),
        route: str = "",
        max_frequency: float = np.inf,
    ) -> None:
        """Internal. `dominance` has one value a block; `rows` counts only with no system."""
        self._blocks = list(blocks)
        self._system = system
        self._rows = rows if system is None else system.layout.size
        self._order = order
        self._measure = measure
        sizes = np.array([block.size for block in blocks], int)
        self.exponents: Array = np.array([z for b in blocks for z in b.exponents], complex) + 0.0
        self.dominance: Array = np.repeat(np.array(dominance, float), sizes)
        self.residuals: Array = np.repeat([block.residual for block in blocks], sizes)
        self.errors: Array = np.repeat([block.error for block in blocks], sizes)
        self.verdict = verdict or verdict_of(blocks)
        self.complete = bool(complete)
        self.evidence = evidence
        self.iterations = int(iterations)
        self.check_iterations = int(check_iterations)
        self.solves = int(solves)
        self.history = history
        self.route = route
        self.max_frequency = float(max_frequency)
        self.omega = float(omega)

    def __len__(self) -> int:
        return len(self.exponents)

    @property
    def multipliers(self) -> Array:
        """exp(λT); 0 or infinite beyond the range of floats. With no period, T is taken as 1."""
        powers = self.exponents * (2 * np.pi / self.omega if self.omega else 1.0)
        turns = np.exp(1j * powers.imag)
        turns[self.exponents.imag == self.omega / 2] = -1 if self.omega else 1
        result = np.zeros_like(turns)
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            sizes = np.exp(powers.real)
            result.real = sizes * turns.real
            result.imag = np.where(turns.imag == 0, 0.0, sizes * turns.imag)
        return result

    @property
    def harmonics(self) -> int:
        """The number N of harmonics, -N..N, in which the eigenfunctions are held."""
        return max((block.harmonics for block in self._blocks), default=0)

    @property
    def R(self) -> Array:
        """The constant matrix with L P = E P R: diagonal, but for the blocks of defective modes."""
        return np.asarray(
            linalg.block_diag(np.zeros((0, 0), complex), *(b.R for b in self._blocks))
        )

    @property
    def M(self) -> Array:
        """Q(t)* E(t) P(t): the identity, since Q is scaled to make it so."""
        return np.eye(len(self), dtype=complex)

    def P(self, t: float) -> Array:
        """The right eigenfunctions at time t: this rank's rows x modes."""
        return self._at(t, left=False)

    def Q(self, t: float) -> Array:
        """The left eigenfunctions at time t: this rank's rows x modes."""
        return self._at(t, left=True)

    def _at(self, t: float, left: bool) -> Array:
        if isinstance(t, np.ndarray) and t.ndim == 0:
            t = t.item()
        if not isinstance(t, Real) or not np.isfinite(float(t)):
            raise InputError(f"t must be one finite real time, found {t!r}")
        return self._values(np.array([float(t)]), left)[..., 0]

    def _values(self, times: Array, left: bool) -> Array:
        """P or Q as (this rank's rows, modes, times). Blocks in one basis share a pass over it."""
        parts = [np.zeros((0, self._rows, len(times)), complex)]
        for _, group in groupby(self._blocks, lambda block: (id(block.basis), id(block.scales))):
            blocks = list(group)
            values = np.concatenate([block.values(times, self.omega, left) for block in blocks])
            parts.append(blocks[0].rows_of(values, left))
        return (parts[1] if len(parts) == 2 else np.concatenate(parts)).swapaxes(0, 1)

    def _within(self, max_frequency: float, count: int) -> "Modes":
        """The first `count` of those up to this frequency, a pair unsplit."""
        firsts = np.cumsum([0, *(block.size for block in self._blocks)])
        blocks: list[ModeBlock] = []
        values = []
        for block, first in zip(self._blocks, firsts, strict=False):
            partner = bool(blocks) and are_conjugate(blocks[-1], block)
            wanted = partner or sum(kept.size for kept in blocks) < count
            if wanted and abs(block.exponents.imag).min() <= max_frequency:
                blocks.append(block)
                values.append(self.dominance[first])
        record = ("complete", "evidence", "iterations", "check_iterations", "solves", "history")
        return Modes(
            blocks,
            values,
            omega=self.omega,
            system=self._system,
            order=self._order,
            measure=self._measure,
            max_frequency=max_frequency,
            **{name: getattr(self, name) for name in record},
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the modes to a file that `ltpfloq.load` reads. Call it on every rank."""
        import_module("ltpfloq.modes.storage").save_modes(self, path)

    def __repr__(self) -> str:
        first = f"by {self._measure} dominance" if self._order == "dominance" else "rightmost first"
        lines = [
            f"{len(self)} Floquet mode{'s' * (len(self) != 1)}, {first}, N = {self.harmonics}"
            + (f", route {self.route}" if self.route else ""),
            (
                f"{'':>4} {'Re exponent':>16} {'Im exponent':>16} {'error':>8} "
                f"{'dominance':>11} {'residual':>8}"
            ),
        ]
        for i, z in enumerate(self.exponents[:LONGEST_TABLE]):
            value = "-" if np.isnan(self.dominance[i]) else f"{self.dominance[i]:.5g}"
            lines.append(
                f"{i + 1:>4} {z.real:>16.9g} {z.imag:>16.9g} {self.errors[i]:>8.1e} "
                f"{value:>11} {self.residuals[i]:>8.1e}"
            )
        if len(self) > LONGEST_TABLE:
            lines.append(f"{'':>4} and {len(self) - LONGEST_TABLE} more")
        limited = self.max_frequency < np.inf and self.verdict != UNSTABLE
        band = f" up to the frequency {self.max_frequency:.4g}" if limited else ""
        lines.append(f"The modes found are {self.verdict}{band}.")
        status = "Complete" if self.complete else "May be incomplete"
        return "\n".join([*lines, f"{status}: {self.evidence}" if self.evidence else status + "."])


def assemble_modes(
    collection: ModeCollection,
    *,
    order: str = "dominance",
    measure: str = "energy",
    count: int | None = None,
    keep_unseen: bool = False,
    **record: Any,
) -> Modes:
    """The leading `count` modes of a collection, or all, in order. Collective.

    Args:
        order: "dominance", which leaves out modes that the ports cannot see unless `keep_unseen`,
            or "real".
        record: `iterations`, `check_iterations`, `solves`, `complete`, `evidence`, `history`.
    """
    system = collection.system
    units = ranked(system, collection.blocks, order, measure)
    if order == "dominance" and not keep_unseen:
        units = [unit for unit in units if unit.dominance != 0]
    units = leading(units, count)
    blocks = [block for unit in units for block in unit.blocks]
    # An estimate that is neither listed nor resolved says nothing about stability.
    judged = blocks + [block for block in collection.blocks if block.residual <= 1e-2]
    verdict = verdict_of(judged)
    if verdict != verdict_of(blocks):
        worst = max(judged, key=lambda block: block.exponent.real + block.error)
        remark = f"The verdict is due to a mode that is not listed, at {worst.exponent:.6g}."
        record["evidence"] = f"{record.get('evidence', '')} {remark}".strip()
    return Modes(
        blocks,
        [unit.dominance for unit in units for _ in unit.blocks],
        omega=system.omega,
        system=system,
        order=order,
        measure=measure,
        verdict=verdict,
        **record,
    )


def start_blocks(start: object, system: PeriodicSystem) -> list[ModeBlock]:
    """The blocks of a search's `start` argument, which may be None. Collective."""
    if start is None:
        return []
    if not isinstance(start, Modes):
        raise InputError(f"start must be Modes, found {type(start).__name__}")
    if system.team.any(start._rows != system.layout.size):
        raise InputError(
            f"start must be modes of a system with the same {system.n} states, shared out over the "
            "ranks in the same way"
        )
    return list(start._blocks)
