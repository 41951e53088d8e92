"""Where the modes lie, and how the search found them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.modes.result import Modes
from ltpfloq.plots.canvas import GUIDE, count_along_x, figure_of, panels
from ltpfloq.system.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SMALLEST, PLAIN, LARGEST = 10.0, 50.0, 260.0  # marker areas
WIDE = 300  # a ratio of sizes that a linear axis cannot show


def exponents(modes: Modes, *, ax: Axes | None = None) -> Figure:
    """The exponents in the complex plane. A marker grows with the logarithm of its dominance."""
    points = _checked(modes).exponents
    (ax,) = panels(ax)
    _fit_axis(ax, "x", points.real, modes.errors)
    _fit_axis(ax, "y", points.imag, modes.errors)
    ax.axvline(0, **GUIDE)
    _scatter(ax, points, modes)
    ax.set(xlabel="Re λ", ylabel="Im λ", title="Floquet exponents")
    ax.margins(0.08)
    return figure_of(ax)


def multipliers(modes: Modes, *, ax: Axes | None = None) -> Figure:
    """The multipliers and the unit circle, outside which a mode is unstable."""
    if not _checked(modes).omega:
        raise InputError("modes of a system with no period have no multipliers; plot the exponents")
    (ax,) = panels(ax)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
    ax.plot(circle.real, circle.imag, **GUIDE)
    # A huge multiplier would shrink the circle to a dot: it is drawn at the rim, and said to be.
    rim = 4.0
    powers = modes.exponents * 2 * np.pi / modes.omega
    points = np.exp(np.minimum(powers.real, np.log(rim)) + 1j * powers.imag)
    _scatter(ax, points, modes)
    moved = f" (those beyond {rim:g} drawn at {rim:g})" if (powers.real > np.log(rim)).any() else ""
    ax.set(xlabel="Re exp(λT)", ylabel="Im exp(λT)", title=f"Floquet multipliers{moved}")
    ax.set_aspect("equal", adjustable="datalim")
    return figure_of(ax)


def convergence(modes: Modes, *, ax: Axes | None = None) -> Figure:
    """The residual at each iteration of the search, and where modes converged."""
    history = _checked(modes).history
    if not len(history):
        raise InputError("modes has no history: it was not found by an iteration")
    (ax,) = panels(ax)
    steps = np.arange(1, len(history) + 1)
    residuals = np.maximum([step.residual for step in history], np.finfo(float).eps)
    gained = np.diff([step.found for step in history], prepend=0) > 0
    ax.semilogy(steps, residuals, ".-", linewidth=1, label="the mode being sought")
    if gained.any():
        ax.semilogy(steps[gained], residuals[gained], "o", color="C2", label="a mode converged")
    if 0 < modes.iterations < len(history):
        check = (modes.iterations + 0.5, len(history) + 0.5)
        ax.axvspan(*check, color="0.93", zorder=0, label="checking for missed modes")
    count_along_x(ax)
    ax.set(xlabel="iteration", ylabel="residual", title="Convergence")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, fontsize="small")
    return figure_of(ax)


def _checked(modes: object) -> Modes:
    if not isinstance(modes, Modes):
        raise InputError(f"modes must be Modes, found {type(modes).__name__}")
    return modes


def _fit_axis(ax: Axes, axis: str, values: Array, errors: Array) -> None:
    sizes = abs(values)[abs(values) > errors]
    if sizes.size and sizes.max() > WIDE * sizes.min():
        linear = 10 ** np.floor(np.log10(max(sizes.min(), 1e-10 * sizes.max())))
        getattr(ax, f"set_{axis}scale")("symlog", linthresh=linear)
        getattr(ax, f"{axis}axis").get_major_locator().set_params(numticks=7)


def _scatter(ax: Axes, points: Array, modes: Modes) -> None:
    weights = modes.dominance
    known = weights[np.isfinite(weights) & (weights > 0)]
    areas = np.full(len(points), PLAIN)
    if known.size and known.max() > 1.01 * known.min():
        ends = np.array([max(known.min(), 1e-6 * known.max()), known.max()])
        logarithms = np.log(np.clip(weights, *ends))
        areas = np.interp(logarithms, np.log(ends), np.sqrt([SMALLEST, LARGEST])) ** 2
        for area, weight in zip((LARGEST, SMALLEST), ends[::-1], strict=True):
            key = {"marker": "o", "markersize": np.sqrt(area), "color": "0.5", "fillstyle": "none"}
            ax.plot([], [], linestyle="", label=f"dominance {weight:.2g}", **key)
    real, errors = modes.exponents.real, modes.errors
    kinds = [
        ("stable", "C0", real < -errors),
        ("marginal", "C1", ~(abs(real) > errors)),
        ("unstable", "C3", real > errors),
    ]
    for name, colour, chosen in kinds:
        if chosen.any():
            x, y = points[chosen].real, points[chosen].imag
            ax.scatter(x, y, areas[chosen], colour, alpha=0.7, edgecolors="white", label=name)
    if len(points):
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14)}
        ax.legend(ncols=3, fontsize="small", borderpad=0.8, columnspacing=1, **below)
