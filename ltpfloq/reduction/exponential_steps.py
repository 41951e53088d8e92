"""Exact steps of z' = T z + B(t) u for a piecewise polynomial u.

Over a step of length h that ends at t, harmonic k of B and the power x^d of u add

    exp(ikωt) h ∫₀¹ exp((T - ikω) h (1 - x)) x^d dx B_k

to the state. The integral is known in closed form, so a step may span any number of periods and
time constants.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from ltpfloq.analysis.input_signal import InputSignal
from ltpfloq.analysis.series import phases
from ltpfloq.reduction.isolated_transfer import TriangularForm
from ltpfloq.system.arrays import Array
from ltpfloq.system.harmonics import depth, orders

_WORK_ENTRIES = 2**17


def exact_states(form: TriangularForm, omega: float, signal: InputSignal, start: Array) -> Array:
    """The state at the signal's output times, (len(times), order), in the form's coordinates."""
    if len(signal.times) == 1 or not len(start):
        return np.tile(start.astype(complex), (len(signal.times), 1))
    signal = signal.split_at_times()
    lengths, kinds = np.unique(np.diff(signal.edges), return_inverse=True)
    states = np.vstack([start, _increments(form, omega, signal, lengths, kinds)])
    if form.diagonal:
        growth = np.exp(lengths[:, None] * form.eigenvalues)[kinds]
        states = _accumulated(np.vstack([growth[:1], growth]), states)
    else:
        propagators = scipy.linalg.expm(lengths[:, None, None] * form.T)
        for i, kind in enumerate(kinds):
            states[i + 1] += propagators[kind] @ states[i]
    return np.asarray(states[np.searchsorted(signal.edges, signal.times)])


def _accumulated(growth: Array, increments: Array) -> Array:
    """z[0] = increments[0], z[i] = growth[i] z[i-1] + increments[i], by pairing up steps."""
    count = len(increments)
    if count == 1:
        return increments
    even, odd = slice(0, count - 1, 2), slice(1, count, 2)
    states = increments.copy()
    states[odd] = _accumulated(
        growth[odd] * growth[even], growth[odd] * increments[even] + increments[odd]
    )
    states[2::2] += growth[2::2] * states[1 : count - 1 : 2]
    return states


def _increments(
    form: TriangularForm, omega: float, signal: InputSignal, lengths: Array, kinds: Array
) -> Array:
    """What the input adds to the state over each step; steps of one length share their weights."""
    order, _, width = form.B.shape
    powers = np.moveaxis(signal.powers, 0, 1).reshape(len(kinds), -1).astype(complex)
    increments = np.empty((len(kinds), order), complex)
    by_kind = np.argsort(kinds, kind="stable")
    bounds = np.searchsorted(kinds[by_kind], np.arange(len(lengths) + 1))
    turns = phases(omega, depth(form.B), signal.edges[1:])
    batch = 1 + _WORK_ENTRIES // (form.B.size * len(signal.powers))
    rows = 1 + _WORK_ENTRIES // (order * width)
    weigh = _diagonal_weights if form.diagonal else _triangular_weights
    for first in range(0, len(lengths), batch):
        weights = weigh(form, omega, lengths[first : first + batch], len(signal.powers))
        for kind, weight in enumerate(weights, first):
            for low in range(bounds[kind], bounds[kind + 1], rows):
                steps = by_kind[low : min(low + rows, bounds[kind + 1])]
                parts = powers[steps] @ weight.reshape(-1, order * width)
                increments[steps] = (parts.reshape(-1, order, width) @ turns[steps, :, None])[
                    ..., 0
                ]
    return increments


def _diagonal_weights(form: TriangularForm, omega: float, lengths: Array, count: int) -> Array:
    """The weights of the powers of u, as (length, power, input, state, harmonic)."""
    rates = form.eigenvalues[:, None] - 1j * omega * orders(depth(form.B))
    moments = exponential_moments(lengths[:, None, None] * rates, count) * lengths[:, None, None]
    return np.asarray(np.moveaxis(moments, 0, 1)[:, :, None] * form.B.transpose(1, 0, 2))


def _triangular_weights(form: TriangularForm, omega: float, lengths: Array, count: int) -> Array:
    """The same, from the exponential of T bordered by a chain of integrators."""
    order, inputs, width = form.B.shape
    size = order + inputs * count
    scale = np.abs(form.B).max() or 1.0
    rates = form.T - 1j * omega * orders(depth(form.B))[:, None, None] * np.eye(order)
    bordered = np.zeros((len(lengths), width, size, size), complex)
    bordered[..., :order, :order] = lengths[:, None, None, None] * rates
    bordered[..., :order, order : order + inputs] = np.moveaxis(form.B, -1, 0) / scale
    bordered[..., order:, order:] = np.eye(inputs * count, k=inputs)
    top = scipy.linalg.expm(bordered)[..., :order, order:]
    factors = scale * np.outer(lengths, [math.factorial(d) for d in range(count)])
    blocks = top.reshape(len(lengths), width, order, count, inputs).transpose(0, 3, 4, 2, 1)
    return np.asarray(blocks * factors[:, :, None, None, None])


def exponential_moments(z: Array, count: int) -> Array:
    """w_d = ∫₀¹ exp(z (1 - x)) x^d dx for d < count, along a new first axis.

    They obey z w_d = d w_{d-1} - 1, which is stable upward for large z and downward for small.
    """
    moments = np.empty((count, *z.shape), complex)
    small = np.abs(z) < max(1.0, count / 3)
    large = z[~small]
    moment = (np.exp(large) - 1) / large
    for d in range(count):
        moments[d][~small] = moment
        moment = ((d + 1) * moment - 1) / large
    near = z[small]
    moment = np.zeros_like(near)
    for d in range(count + 22, 0, -1):
        moment = (near * moment + 1) * (1 / d)
        if d <= count:
            moments[d - 1][small] = moment
    return moments
