"""The H2 and H∞ norms of a system, of a model, and of a difference.

Both come from the PHV on the imaginary axis: in closed form for a port-isolated model, and
otherwise from a rational fit to shifted solves.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ltpfloq.analysis.arguments import checked_tolerance
from ltpfloq.analysis.difference import Operand, feedthrough_of, measured, operands_of
from ltpfloq.analysis.htf_peak import htf_peak
from ltpfloq.analysis.peaks import resolving_grid
from ltpfloq.analysis.response_fit import fit_response
from ltpfloq.analysis.series import largest_value
from ltpfloq.analysis.stability import is_stable, not_decaying
from ltpfloq.analysis.system_transfer import is_rough
from ltpfloq.analysis.transfer import Transfer, sizes
from ltpfloq.errors import warn
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, resized
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.threads import one_blas_thread

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Curve(NamedTuple):
    """A PHV that is cheap on the imaginary axis, and a grid that resolves it."""

    values: Callable[[Array], Array]
    grid: Array


@one_blas_thread
def h2_norm(system: Any, *, tol: float = 1e-6, solver: Any = None) -> float:
    """The H2 norm: the root of the impulse response's energy, averaged over the impulse's time.

    `system` is an `LTPSystem`, a `ReducedModel`, or a difference of two. The result has the
    relative error `tol`; a difference is also limited to about 1e-10 of its terms. It is infinite
    if the response is unstable or has any feedthrough. Collective.
    """
    operands, tol = operands_of(system), checked_tolerance(tol, 1e-10)
    limit = feedthrough_of(operands)
    if limit.unbounded or limit.D.any():
        return np.inf

    def of(transfer: Transfer) -> float:
        if (norm := transfer.h2_norm(tol)) is not None:
            return norm
        if not is_stable(operands, transfer):
            return np.inf
        curve = _curve(operands, transfer, tol)
        energy = transfer.team.broadcast(_energy(curve, transfer.real, tol))
        return float(np.sqrt(energy / (2 * np.pi)))

    return measured(operands, _solve_tolerance(operands, tol), solver, of, tol, not_decaying)


@one_blas_thread
def hinf_norm(system: Any, *, tol: float = 1e-6, solver: Any = None) -> float:
    """The H∞ norm: the largest ratio of output to input in L2, which is the peak of the whole HTF.

    `system` is an `LTPSystem`, a `ReducedModel`, or a difference of two. The result has the
    relative error `tol`; a difference is also limited to about 1e-10 of its terms. It is infinite
    if the response is unstable or grows without bound with frequency. Collective.
    """
    operands, tol = operands_of(system), checked_tolerance(tol, 1e-10)
    limit = feedthrough_of(operands)
    if limit.unbounded:
        return np.inf

    def of(transfer: Transfer) -> float:
        if (norm := transfer.hinf_norm(tol)) is not None:
            return norm
        if not is_stable(operands, transfer):
            return np.inf
        curve = _curve(operands, transfer, tol)
        peak = htf_peak(curve.values, curve.grid, transfer.omega, largest_value(limit.D), tol)
        return transfer.team.broadcast(peak)

    return measured(operands, _solve_tolerance(operands, tol), solver, of, tol, not_decaying)


def _solve_tolerance(operands: list[Operand], tol: float) -> float:
    if any(isinstance(x, LTPSystem) and is_rough(x._core) for x in operands):
        return tol
    return 1e-12 if len(operands) == 2 else max(1e-12, min(1e-10, 1e-4 * tol))


def _curve(operands: list[Operand], transfer: Transfer, tol: float) -> Curve:
    if transfer.poles is not None:
        values, poles = transfer.values, transfer.poles
        reach = 1e5 * max(float(np.abs(poles).max(initial=0.0)), transfer.rate)
    else:
        known = [x.exponents for x in operands if not isinstance(x, LTPSystem)]
        fit = fit_response(transfer, min(tol / 10, 1e-7), np.concatenate([np.zeros(0), *known]))
        values, poles, reach = fit.values, fit.poles, fit.reach
    # A pole at the far end keeps the grid graded even if the response has no other.
    poles = np.r_[poles, -transfer.rate]
    grid = np.union1d(resolving_grid(poles, 0.0 if transfer.real else -reach, reach), 0.0)
    _warn_if_cut(values(grid[:: 1 + len(grid) // 16]), tol)
    return Curve(values, grid)


def _warn_if_cut(values: Array, tol: float) -> None:
    """Ports with jumps spread the output over more harmonics than are ever held."""
    if depth(values) >= 128:
        share = 1 - (np.linalg.norm(resized(values, depth(values) // 2)) / np.linalg.norm(values))
        if share > tol:
            warn(f"the output's harmonics fall slowly; the norm is accurate to about {share:.0e}")


def _energy(curve: Curve, even: bool, tol: float) -> float:
    """∫ ‖g(iν)‖² dν, by Gauss panels that are bisected until they agree with their halves."""

    def panels(starts: Array, stops: Array) -> Array:
        half = (stops - starts)[:, None] / 2
        nodes = (starts[:, None] + half * (1 + _NODES)).ravel()
        chunks = np.array_split(nodes, 1 + len(nodes) // 2048)
        squares = np.concatenate([sizes(curve.values(chunk)) ** 2 for chunk in chunks])
        return np.asarray((half * squares.reshape(-1, len(_NODES))) @ _WEIGHTS)

    edges = np.union1d(curve.grid[::4], curve.grid[-1])
    starts, stops = edges[:-1], edges[1:]
    whole = panels(starts, stops)
    # Beyond the grid g falls like 1/ν.
    ends = edges[[0, -1]]
    total = float(sizes(curve.values(ends)) ** 2 @ np.abs(ends))
    # The grid already resolves every pole: what a few bisections do not settle is rounding noise.
    for _ in range(5):
        middles = (starts + stops) / 2
        left, right = panels(starts, middles), panels(middles, stops)
        allowed = 0.1 * tol * (total + np.sum(left + right)) / len(edges)
        unsettled = np.abs(left + right - whole) > allowed
        total += float(np.sum((left + right)[~unsettled]))
        whole = np.r_[left[unsettled], right[unsettled]]
        starts = np.r_[starts[unsettled], middles[unsettled]]
        stops = np.r_[middles[unsettled], stops[unsettled]]
        if not starts.size:
            break
    return (total + float(whole.sum())) * (2 if even else 1)
