"""Whether modal truncation suits a system, and what order an error needs."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.reduction.reduce import checked_system
from ltpfloq.reduction.reducer import Reducer
from ltpfloq.system.arguments import positive_number, whole_number
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.threads import one_blas_thread

_ERRORS = (1e-2, 1e-4, 1e-6)
_ACCURACY = 1e-9
# The error of balanced truncation is seldom more than this many times the Hankel limit.
_ALLOWANCE = 2.0
# Modal truncation suits a system if its error is within this factor of the Hankel limit.
_SUITS = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """How fast dominance and the Hankel values decay. Printing it gives the findings in words.

    Orders count the unstable and neutral modes, which every model keeps; all else concerns the
    stable part.

    Attributes:
        dominance: of the leading stable modes, descending.
        hankel_values: each at its largest over the period, descending.
        peak: the peak of the PHV, to which errors are relative.
        lasting: the number of unstable and neutral modes.
        modal_orders, modal_errors: the measured errors of modal truncation.
    """

    dominance: Array
    hankel_values: Array
    peak: float
    lasting: int
    modal_orders: Array
    modal_errors: Array

    def hankel_limit(self, order: int) -> float:
        """The first discarded Hankel value over the peak: about the least error at this order."""
        kept = max(whole_number("order", order, 0) - self.lasting, 0)
        return float(self.hankel_values[kept : kept + 1].sum() / self.peak)

    def order_for(self, error: float) -> int:
        """The order that balanced truncation is forecast to need for this error."""
        if positive_number("error", error) < _ACCURACY:
            raise InputError(
                f"error must be at least {_ACCURACY:g} for a forecast, found {error!r}"
            )
        return self.lasting + int(np.sum(_ALLOWANCE * self.hankel_values > error * self.peak))

    @property
    def modal_suits(self) -> bool:
        """Whether modal truncation comes close to the Hankel limit, or is as good as exact."""
        limit = self.hankel_limit(int(self.modal_orders[-1]))
        return bool(self.modal_errors[-1] <= max(_SUITS * limit, 10 * _ACCURACY))

    def __repr__(self) -> str:
        order, error = int(self.modal_orders[-1]), self.modal_errors[-1]
        limit = self.hankel_limit(order)
        best = f"{limit:.0e}" if limit >= _ACCURACY else f"less than {_ACCURACY:.0e}"
        verdict = (
            f"Modal truncation {'suits' if self.modal_suits else 'does not suit'} this system: "
            f"at order {order} it leaves an error of {error:.0e}, where the Hankel values allow "
            f"{best}."
        )
        words = [verdict]
        count = min(len(self.dominance), len(self.hankel_values))
        if count > 1:
            falls = [v[0] / v[count - 1] for v in (self.dominance, self.hankel_values)]
            words.append(
                f"Over the first {count}, dominance falls by a factor of {falls[0]:.2g} and the "
                f"Hankel values by {falls[1]:.2g}."
            )
        if self.lasting:
            words.append(f"Every model keeps the {self.lasting} unstable or neutral mode(s).")
        lines = [f"{'error':>8} {'balanced order':>15} {'modal order':>12}"]
        for goal in _ERRORS:
            enough = self.modal_orders[self.modal_errors <= goal]
            modal = str(enough[0]) if enough.size else f"over {order}"
            lines.append(f"{goal:>8.0e} {f'about {self.order_for(goal)}':>15} {modal:>12}")
        return "\n".join([*textwrap.wrap(" ".join(words), 88), *lines])


@one_blas_thread
def diagnose(
    system: LTPSystem, count: int = 12, *, solver: object = None, engine: str | None = None
) -> Diagnosis:
    """Compare modal truncation with the best that any model of the same order can do.

    Args:
        system: The system; it needs B and C.
        count: How many dominant stable modes to look at.
        solver: The linear solver, as for ``dominant_modes``.
        engine: ``"petsc"`` or ``"scipy"``; by default the system's.

    Raises:
        InputError: If the response grows without bound, so that there are no Hankel values.
    """
    core = checked_system(system, solver, engine, "diagnose")
    count = whole_number("count", count, 1)
    with Reducer(core, None, solver) as reducer:
        if reducer.feedthrough.unbounded:
            raise InputError(
                "system has a response that grows without bound with frequency, so it has no "
                "Hankel values; only modal truncation applies"
            )
        # Each decade costs a structure or a switched system more modes, so it stops at the table's.
        dear = not core.time_invariant and (core.fields == 2 or core.rough)
        accuracy = _ERRORS[-1] if dear else _ACCURACY
        values = reducer.hankel_values(accuracy).max(axis=0)
        units = reducer.stable_modes.leading(count, reducer.lasting_order)
        sizes = [unit.size for unit in units]
        errors = [reducer.modal_error(units[:length]) for length in range(len(units) + 1)]
        return Diagnosis(
            dominance=np.repeat([unit.dominance for unit in units], sizes),
            hankel_values=values,
            peak=reducer.reference.peak,
            lasting=reducer.lasting_order,
            modal_orders=np.cumsum([reducer.lasting_order, *sizes]),
            modal_errors=np.array(errors),
        )
