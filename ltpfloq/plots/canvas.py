"""Figures and axes. matplotlib is optional, so it is imported only when something is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from ltpfloq.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DASHES = ("-", "--", ":", "-.")
MARKERS = "os^Dv"
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "zorder": 1}


def pyplot() -> Any:
    try:
        return import_module("matplotlib.pyplot")
    except ImportError as error:
        raise InputError("plots need matplotlib: pip install matplotlib") from error


def panels(given: Axes | Sequence[Axes] | None, count: int = 1) -> list[Axes]:
    """The caller's axes, or new ones above each other."""
    if given is None:
        size = (6.8, 4.6 if count == 1 else 1.4 + 2.2 * count)
        given = pyplot().subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    axes = list(np.ravel(np.array(given, dtype=object)))
    if len(axes) != count or not all(isinstance(ax, pyplot().Axes) for ax in axes):
        raise InputError(f"ax must be {count} matplotlib axes, found {given!r:.60}")
    for ax in axes:
        ax.grid(visible=True, color="0.9")
        ax.set_axisbelow(True)
    return axes


def figure_of(ax: Axes) -> Figure:
    holder: Any = ax.figure
    figure: Figure = holder.figure  # the whole figure, if the axes lie in a subfigure
    return figure


def count_along_x(ax: Axes) -> None:
    ax.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True))


def literal(name: object) -> str:
    """A user's text, kept from being read as a formula or dropped from a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
