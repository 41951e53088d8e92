"""The frequency response, harmonic by harmonic."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ltpfloq.analysis.arguments import checked_harmonics, numeric_array
from ltpfloq.errors import InputError
from ltpfloq.plots.canvas import DASHES, figure_of, literal, panels
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.system.arguments import whole_number
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POINTS = 200
_ACROSS_A_PEAK = np.array([-3, -1, -0.4, 0, 0.4, 1, 3])  # in half-widths


def bode(
    responses: Any,
    frequencies: Any = None,
    *,
    harmonics: int = 1,
    input: int = 0,  # noqa: A002
    output: int = 0,
    title: str = "Frequency response",
    ax: Sequence[Axes] | None = None,
) -> Figure:
    """The gain from an input exp(iνt) to each output harmonic exp(i(ν + kω)t).

    Below the gains comes the phase of one response, or the errors of several against the first.
    Collective if a system is among them.

    Args:
        responses: A system or a reduced model, a list of them, or a dict of them by label. A
            dict may also hold what `phv` returned at these frequencies and harmonics.
        frequencies: ν, in rad/s; by default around the exponents of the models.
        harmonics: The harmonics k = -H..H are drawn.
        input: The index of the input.
        output: The index of the output.
        title: The title.
        ax: Two axes to draw in.
    """
    named, H = _by_label(responses), checked_harmonics(harmonics)
    grid = _grid(frequencies, list(named.values()), H)
    curves = {name: _channel(item, grid, H, input, output) for name, item in named.items()}
    reference = next(iter(curves.values()))
    present = np.any([curve.any(axis=0) for curve in curves.values()], axis=0)
    shown = [k for k in sorted(range(-H, H + 1), key=abs) if k == 0 or present[H + k]]
    gains, below = panels(ax, 2)
    for j, (name, curve) in enumerate(curves.items()):
        style: dict[str, Any] = {"linestyle": DASHES[j % len(DASHES)]}
        if j == 0 and len(curves) > 1:
            style |= {"linewidth": 4, "alpha": 0.35}
        for colour, k in enumerate(shown):
            gains.plot(grid, _positive(curve[:, H + k]), color=f"C{colour}", **style)
            if len(curves) == 1:
                below.plot(grid, np.degrees(np.unwrap(np.angle(curve[:, H + k]))), f"C{colour}")
        if j > 0:
            error = np.linalg.norm(curve - reference, axis=1)
            below.plot(grid, _positive(error), color="0.15", label=literal(name), **style)
        if len(curves) > 1:
            gains.plot([], [], color="0.15", label=literal(name), **style)
    for colour, k in enumerate(shown if len(shown) > 1 else []):
        gains.plot([], [], color=f"C{colour}", label=f"harmonic {k:+d}" if k else "harmonic 0")
    _finish(gains, below, grid, errors=len(curves) > 1)
    gains.set_title(literal(title if len(curves) > 1 else f"{title} ({next(iter(curves))})"))
    return figure_of(gains)


def frequency_range(exponents: Array, omega: float) -> tuple[float, float]:
    """A decade beyond the slowest and the fastest of these exponents, and past 2ω."""
    sizes = abs(exponents)
    sizes = sizes[sizes > 1e-9 * sizes.max(initial=0)]
    low, high = (sizes.min() / 10, sizes.max() * 10) if sizes.size else (0.1, 10.0)
    return float(low), float(max(high, 2.5 * omega))


def with_peaks(grid: Array, exponents: Array, omega: float, H: int) -> Array:
    """Add to a rising grid the peaks that it would step over: a mode resonates at Im λ + kω."""
    shifts = omega * np.arange(-H - 1, H + 2) if omega else np.zeros(1)
    poles = (exponents[exponents.real != 0, None] + 1j * shifts).ravel()
    poles = poles[(poles.imag > grid[0]) & (poles.imag < grid[-1])]
    steps = np.diff(grid)[np.searchsorted(grid, poles.imag) - 1]
    sharp = poles[steps > abs(poles.real) / 2]
    added = (sharp.imag[:, None] + sharp.real[:, None] * _ACROSS_A_PEAK).ravel()
    return np.union1d(grid, added[(added > grid[0]) & (added < grid[-1])])


def _finish(gains: Axes, below: Axes, grid: Array, errors: bool) -> None:
    for ax in (gains, below):
        ax.set_xscale("log" if grid.min() > 0 and grid.max() > 20 * grid.min() else "linear")
        ax.margins(x=0)
    for ax in (gains, below) if errors else (gains,):
        if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
            ax.set_yscale("log")
        if entries := len(ax.get_legend_handles_labels()[0]):
            ax.legend(fontsize="small", ncols=1 + (entries > 4))
    gains.set_ylabel("gain")
    below.set_ylabel("error, all harmonics shown" if errors else "phase (degrees)")
    below.set_xlabel("input frequency ν (rad/s)")


def _positive(values: Array) -> Array:
    return np.where(values == 0, np.nan, abs(values))


def _by_label(responses: Any) -> dict[Any, Any]:
    if isinstance(responses, Mapping):
        named = dict(responses)
    else:
        named = {}
        for item in responses if isinstance(responses, list | tuple) else [responses]:
            if not isinstance(item, LTPSystem | ReducedModel):
                raise InputError(f"responses must be systems or models, found {item!r:.60}")
            named[distinct_label(item, named)] = item
    if not named:
        raise InputError("responses is empty")
    return named


def label(source: LTPSystem | ReducedModel) -> str:
    if isinstance(source, LTPSystem):
        return f"full, n = {source.n:,}"
    return f"{source.method}, order {source.order}"


def distinct_label(source: LTPSystem | ReducedModel, taken: Collection[Any]) -> str:
    name = label(source)
    return f"{name} ({len(taken) + 1})" if name in taken else name


def _grid(frequencies: Any, responses: list[Any], H: int) -> Array:
    if frequencies is not None:
        grid = numeric_array("frequencies", frequencies, real=True)
        if grid.ndim != 1 or grid.size < 2:
            raise InputError(f"frequencies must list two or more, found shape {grid.shape}")
        return grid
    known = [item for item in responses if isinstance(item, ReducedModel)]
    if not known:
        raise InputError("frequencies must be given unless a reduced model is among the responses")
    exponents = np.concatenate([model.exponents for model in known])
    omega = max(model.omega for model in known)
    return with_peaks(np.geomspace(*frequency_range(exponents, omega), POINTS), exponents, omega, H)


def _channel(item: Any, grid: Array, H: int, column: int, row: int) -> Array:
    """One input's and one output's response, as (frequencies, harmonics)."""
    computed = not hasattr(item, "phv")
    if computed:
        item = numeric_array("a response", item)
        if item.ndim != 4 or item.shape[:2] != (len(grid), 2 * H + 1):
            raise InputError(
                f"a response must have shape ({len(grid)}, {2 * H + 1}, outputs, inputs), "
                f"found {item.shape}"
            )
    sizes = item.shape[2:] if computed else (item.outputs, item.inputs)
    for name, index, size in zip(("output", "input"), (row, column), sizes, strict=True):
        if whole_number(name, index, 0) >= size:
            raise InputError(f"{name} must be below {size}, the number of {name}s; found {index}")
    if not computed:
        depth = H if item.omega else 0
        item = np.pad(item.phv(1j * grid, depth), [(0, 0), (H - depth,) * 2, (0, 0), (0, 0)])
    return np.asarray(item[:, :, row, column])
