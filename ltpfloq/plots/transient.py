"""Outputs against time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ltpfloq.analysis.arguments import checked_times, numeric_array
from ltpfloq.errors import InputError
from ltpfloq.plots.canvas import DASHES, figure_of, literal, panels
from ltpfloq.system.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_OUTPUTS = 10  # as many as there are colours


def time_response(
    t: Any,
    outputs: Any,
    names: Sequence[str] | None = None,
    *,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Simulated outputs, and below them, if there are several runs, the errors against the first.

    Args:
        t: The times.
        outputs: What `simulate` returned, or a dict of such runs by label. The first ten outputs
            are drawn; of complex ones, the real parts.
        names: The names of the outputs.
        ax: Axes to draw in: one for one run, else two.
    """
    times = checked_times(t)
    runs = _checked_runs(outputs if isinstance(outputs, Mapping) else {"": outputs}, len(times))
    reference = next(iter(runs.values()))
    total, several = reference.shape[1], len(runs) > 1
    names = [f"y{i + 1}" for i in range(total)] if names is None else names
    if len(names) != total:
        raise InputError(f"names must list {total} outputs, found {len(names)}")
    axes = panels(ax, 1 + several)
    top, count = axes[0], min(total, MOST_OUTPUTS)
    for j, (name, y) in enumerate(runs.items()):
        style: dict[str, Any] = {"linestyle": DASHES[j % len(DASHES)]}
        if j == 0 and several:
            style |= {"linewidth": 4, "alpha": 0.35}
        for i in range(count):
            top.plot(times, y[:, i].real, color=f"C{i if count > 1 else j}", **style)
        style |= {"color": "0.15" if count > 1 else f"C{j}", "label": literal(name)}
        top.plot([], [], **style)
        if j > 0:
            error = np.linalg.norm(y - reference, axis=1)
            axes[1].plot(times, np.where(error > 0, error, np.nan), **style)
            if error.any():
                axes[1].set_yscale("log")
            axes[1].set_ylabel("error")
    for i in range(count if count > 1 else 0):
        top.plot([], [], color=f"C{i}", label=literal(names[i]))
    if top.get_legend_handles_labels()[0]:
        if count > 1:
            top.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))
        else:
            top.legend(fontsize="small")
    part = "Re " if np.iscomplexobj(reference) else ""
    top.set_ylabel(part + (literal(names[0]) if count == 1 else "outputs"))
    top.set_title("Time response" + f" (the first {count} of {total} outputs)" * (count < total))
    axes[-1].set_xlabel("time")
    return figure_of(top)


def _checked_runs(outputs: Mapping[Any, Any], length: int) -> dict[Any, Array]:
    runs = {name: numeric_array("outputs", y) for name, y in outputs.items()}
    runs = {name: y[:, None] if y.ndim == 1 else y for name, y in runs.items()}
    shapes = sorted({y.shape for y in runs.values()})
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != length:
        raise InputError(f"outputs must all have one shape ({length}, outputs), found {shapes}")
    return runs
