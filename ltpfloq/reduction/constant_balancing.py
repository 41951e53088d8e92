"""Balanced truncation in Floquet coordinates, where R is constant and only the ports vary.

The bases are constant too: those that balance the time averages of the Gramians, which are the
Gramians of the LTI extension. So every truncation is stable and port-isolated as it stands.
"""

from __future__ import annotations

import logging
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ltpfloq.analysis.series import added, at_times, doubled, trimmed
from ltpfloq.reduction.balancing import Balancing, Projection, projected
from ltpfloq.reduction.dense_system import (
    DenseSystem,
    adjoint,
    conjugate_transpose,
    matrix_product,
)
from ltpfloq.reduction.error_meter import FINEST, ErrorMeter, Response, Superposed
from ltpfloq.reduction.port_isolation import Realised
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.reduction.sidebands import Sidebands
from ltpfloq.reduction.standard_form import MAX_HARMONICS
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.harmonics import conjugated, depth, orders, resized

_TIMES = 32
# Harmonics like 1/k beyond these hold a thousandth of a port's energy.
_GRAMIAN_DEPTH = 256


class ConstantBalancing:
    """Truncates `rest`, which with the responses `beside` it is what `meter` measures against.

    Its modes come most important first. Errors are relative to `peak`. Sidebands lower than
    `floor` are not looked at.
    """

    def __init__(
        self,
        rest: ReducedModel,
        beside: Sequence[Response],
        meter: ErrorMeter,
        peak: float,
        floor: float,
    ) -> None:
        self._rest, self._beside, self._meter, self._peak = rest, beside, meter, peak
        self._floor = floor * peak
        R, real = rest._constant_R(), rest.real
        B, C = _columns(rest.B, real), adjoint(_columns(conjugate_transpose(rest.C), real))
        A, B, C, D = (M[..., None] + 0j for M in (R, B, C, np.zeros((len(C), B.shape[1]))))
        self._balancing = Balancing(DenseSystem(A, B, C, D, 0.0, real), 1)
        tops = Sidebands(rest, meter.band).highest(self._floor, 1).imag
        self._tops = np.unique(np.clip(np.r_[0.0, tops], -meter.band, meter.band))

    @cached_property
    def hankel_values(self) -> Array:
        """The Hankel values of the periodic system, as (times, count)."""
        rest, form = self._rest, self._rest._form
        if not (rest.order and (depth(rest.B) or depth(rest.C))):
            return self._balancing.values
        omega, times = rest._realisation.frequency, np.arange(_TIMES) * (rest.period or 0) / _TIMES
        reachable = _gramian_roots(form.T, form.B, omega, times)
        observable = _gramian_roots(adjoint(form.T), conjugate_transpose(form.C), -omega, -times)
        return np.linalg.svd(adjoint(observable) @ reachable, compute_uv=False)

    def limit(self, order: int) -> float:
        """The first discarded Hankel value at its largest, relative to the peak."""
        return float(self.hankel_values[:, order : order + 1].max(initial=0.0)) / self._peak

    def model(self, order: int | None, goal: float, doubt: float) -> tuple[Realised, float]:
        """The model of this order, or else the smallest that meets the goal; and its error.

        Errors need not be told apart below `doubt`, that of the response itself.
        """
        found, error = self._for_error(goal) if order is None else self._at_order(order)
        # The sidebands that are cut off peak at frequencies of their own, so the two errors
        # hardly add up, and B may take a large share.
        allowed = goal if error <= goal else 1.02 * error + FINEST
        sidebands = Sidebands(found.model, self._meter.band)
        slight = 0.01 * max(error, doubt)
        for share in (0.7, 0.1):
            inputs = (share * goal if depth(found.model.B) > MAX_HARMONICS else 0.0) or slight
            lean = sidebands.lean(slight * self._peak, inputs * self._peak)
            if (lean.B.shape, lean.C.shape) == (found.model.B.shape, found.model.C.shape):
                break
            cut = sidebands.highest(self._floor, 3, depth(lean.B))
            if (reached := self._error(lean, allowed, cut)) <= allowed:
                return found._replace(model=lean), reached
        return found, error

    def _at_order(self, order: int) -> tuple[Realised, float]:
        """An odd order may split a pair, which can do more harm than leaving it out."""
        order = min(order, self._balancing.rank)
        found = self._truncated(order)
        error = self._error(found.model)
        while order:
            order -= 1
            lower = self._truncated(order)
            if (reached := self._error(lower.model, error / 1.02)) < error / 1.02:
                found, error = lower, reached
            elif error < np.inf:
                break
        return found, error

    def _for_error(self, goal: float) -> tuple[Realised, float]:
        rank = self._balancing.rank

        def may_do(order: int) -> bool:
            # An odd order may split a pair.
            tried = range(order, max(order - 2, -1), -1)
            return any(self._error_at_tops(self._truncated(r).model) <= goal for r in tried)

        first = bisect_left(range(rank), True, key=may_do)
        for order in range(first, rank):
            found = self._truncated(order)
            if (error := self._error(found.model, goal)) <= goal:
                return found, error
        found = self._truncated(rank)
        return found, self._error(found.model)

    def _truncated(self, order: int) -> Realised:
        """Balancing spreads its error over all frequencies, so in a band modes may do better."""
        balanced = self._projected(self._balancing.truncated(order))
        if self._meter.band == np.inf or order == self._rest.order:
            return balanced
        first = np.eye(self._rest.order, order)[..., None] + 0j
        modal = self._projected(projected(self._balancing.system, first, first))
        forms = (
            form._replace(model=self._with_static_part(form.model)) for form in (balanced, modal)
        )
        return min(forms, key=lambda form: self._error_at_tops(form.model))

    def _projected(self, projection: Projection) -> Realised:
        rest, V, W, order = self._rest, projection.right, projection.left, projection.system.order
        right = left = np.zeros((0, order, 1), complex)
        if rest._bases is not None:
            right = matrix_product(rest._bases.right.swapaxes(0, 1), V)
            left = matrix_product(rest._bases.left.swapaxes(0, 1), W)
        model = ReducedModel(
            R=projection.system.mean,
            B=matrix_product(conjugate_transpose(W), rest.B),
            C=matrix_product(rest.C, V),
            D=rest.D,
            omega=rest.omega,
            doubled=rest.doubled,
            real=rest.real,
        )
        return Realised(model, right, left)

    def _with_static_part(self, model: ReducedModel) -> ReducedModel:
        """Within a band, the states far above it act as a feedthrough; keep that if it helps."""
        own, whole = (m._transfer().values(np.zeros(1))[0] for m in (model, self._rest))
        static = as_feedthrough(added(whole, -own), model.real, self._floor)
        matched = model._replace(D=added(model.D, doubled(static) if model.doubled else static))
        return matched if self._error_at_tops(matched) < 0.9 * self._error_at_tops(model) else model

    def _error_at_tops(self, model: ReducedModel) -> float:
        """A lower bound on the error, from the highest peak of each mode."""
        whole = Superposed([model._transfer(), *self._beside])
        return self._meter.at(whole, self._tops) / self._peak

    def _error(
        self, model: ReducedModel, enough: float = np.inf, cut: Array | None = None
    ) -> float:
        """The relative error, resolving the poles that were `cut` off too; infinite if unstable."""
        if model.exponents.real.max(initial=-1.0) >= 0:
            return np.inf
        if cut is None and model.order == self._rest.order and not self._beside:
            return self._error_at_tops(model)  # only its coordinates have changed
        poles = Sidebands(model, self._meter.band).highest(self._floor)
        whole = Superposed(
            [model._transfer(), *self._beside], poles if cut is None else np.r_[poles, cut]
        )
        error = self._meter.error(whole, enough * self._peak) / self._peak
        logging.getLogger("ltpfloq").info("balanced order %d: error %.2e", model.order, error)
        return error


def as_feedthrough(value: Array, real: bool, floor: float) -> Array:
    """The harmonics, down to `floor`, of the D(t) whose PHV is this value or the nearest real."""
    return trimmed((value + conjugated(value)) / 2 if real else value, floor)


def _columns(port: Array, real: bool) -> Array:
    """A constant matrix M, of no more columns than rows, with M M* the mean of port port*."""
    columns = port.reshape(len(port), port.shape[1] * port.shape[2])
    columns = np.hstack([columns.real, columns.imag]) if real else columns
    return adjoint(np.linalg.qr(adjoint(columns), mode="r")) if len(port) else columns[:, :1]


def _gramian_roots(T: Array, port: Array, omega: float, times: Array) -> Array:
    """Factors of the periodic solution of P' = T P + P T* + port port*, for a triangular T.

    Each harmonic of P solves a Sylvester equation. With the signs of `omega` and `times` turned,
    the equation runs backward in time.
    """
    port = resized(port, min(depth(port), _GRAMIAN_DEPTH))
    sources = np.moveaxis(matrix_product(port, conjugate_transpose(port)), -1, 0)
    exponents, coupling = np.diag(T), T - np.diag(np.diag(T))
    rates = 1j * omega * orders(len(sources) // 2)
    gaps = rates[:, None, None] - exponents[:, None] - exponents.conj()
    harmonics = term = sources / gaps
    # The coupling is nilpotent, so this series ends.
    for _ in range(2 * len(T) if coupling.any() else 0):
        term = (coupling @ term + term @ adjoint(coupling)) / gaps
        harmonics = harmonics + term
        if np.abs(term).max() <= EPSILON * np.abs(harmonics).max():
            break
    values = at_times(np.moveaxis(harmonics, 0, -1), omega, times)
    # Scaled to a unit diagonal, weak modes keep their digits beside strong ones.
    scales = np.sqrt(np.abs(np.diagonal(values, axis1=1, axis2=2)))[..., None] + 1e-150
    squares, vectors = np.linalg.eigh(values / scales / adjoint(scales))
    return np.asarray(scales * vectors * np.sqrt(np.maximum(squares, 0.0))[:, None, :])
