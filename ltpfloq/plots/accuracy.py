"""What an order buys."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.plots.canvas import MARKERS, count_along_x, figure_of, literal, panels
from ltpfloq.reduction.diagnosis import Diagnosis
from ltpfloq.reduction.reduced_model import ReducedModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Errors are measured no finer than this, and a logarithmic axis cannot show zero.
FLOOR = 1e-12


def error_against_order(models: Iterable[ReducedModel], *, ax: Axes | None = None) -> Figure:
    """The error estimates of these models, one line for each method."""
    listed = list(models) if isinstance(models, Iterable) else [models]
    if not listed:
        raise InputError("models is empty")
    points: dict[str, list[tuple[int, float]]] = {}
    for model in listed:
        if not isinstance(model, ReducedModel) or model.error_estimate is None:
            raise InputError(f"models must be reduced models with an error_estimate: {model!r:.60}")
        points.setdefault(model.method, []).append((model.order, max(model.error_estimate, FLOOR)))
    (ax,) = panels(ax)
    for j, (method, line) in enumerate(points.items()):
        orders, errors = np.array(sorted(line)).T
        ax.semilogy(orders, errors, marker=MARKERS[j % len(MARKERS)], label=literal(method))
    count_along_x(ax)
    ax.set(xlabel="order", ylabel="estimated relative peak error", title="Error against order")
    ax.legend()
    return figure_of(ax)


def diagnosis(found: Diagnosis, *, ax: Sequence[Axes] | None = None) -> Figure:
    """The decay of dominance beside that of the Hankel values, and the errors that follow."""
    if not isinstance(found, Diagnosis):
        raise InputError(f"found must be what diagnose returns, not {type(found).__name__}")
    decay, errors = panels(ax, 2)
    count = max(int(np.sum(found.hankel_values > 1e-9 * found.peak)), len(found.dominance))
    series = (("dominance", found.dominance), ("Hankel value", found.hankel_values[:count]))
    for marker, (name, values) in zip(MARKERS, series, strict=False):
        places = found.lasting + np.arange(1, len(values) + 1)
        decay.semilogy(places, np.maximum(values / found.peak, FLOOR), marker=marker, label=name)
    orders = found.lasting + np.arange(count + 1)
    limits = np.maximum([found.hankel_limit(int(order)) for order in orders], FLOOR)
    measured = np.maximum(found.modal_errors, FLOOR)
    errors.semilogy(found.modal_orders, measured, "o-", label="modal truncation, measured")
    errors.semilogy(orders, limits, "s-", label="the Hankel limit: about the best possible")
    verdict = "suits" if found.modal_suits else "does not suit"
    decay.set(ylabel="relative to the peak gain", title=f"Modal truncation {verdict} this system")
    errors.set(xlabel="order", ylabel="relative peak error")
    for panel in (decay, errors):
        count_along_x(panel)
        panel.legend()
    return figure_of(decay)
