"""Smooth periodic frames for balanced subspaces, whose singular vectors jump and change sign."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ltpfloq.reduction.dense_system import adjoint
from ltpfloq.system.arrays import Array

_PULL = 10.0
_LAPS = 3


def smoothed(right: Array, left: Array, values: Array) -> tuple[Array, Array]:
    """Turn the bases (times, states, order) into frames that close after one period, or two.

    Each frame is the best match of the one before (Procrustes), pulled gently back towards the
    order of the Hankel `values`. The pull keeps strong and weak directions apart, so that the
    sharp turns of the weak ones do not reach the strong ones when harmonics are cut off.
    """
    points = len(right)
    overlaps = adjoint(np.roll(left, -1, 0)) @ right + adjoint(np.roll(right, -1, 0)) @ left
    U, _, Yh = np.linalg.svd(overlaps)
    moves = np.roll(values / values[:, :1], -1, 0)[:, :, None] ** (_PULL / points) * (U @ Yh)
    turns = [np.eye(right.shape[-1], dtype=right.dtype)]
    for move in np.tile(moves, (_LAPS, 1, 1)):
        unitary, triangle = np.linalg.qr(move @ turns[-1])
        turns.append(unitary * _phases(np.diag(triangle)))
    lap = np.array(turns[-points - 1 :])
    unwinding, signs = _unwinding(adjoint(lap[0]) @ lap[-1], points)
    right, left = (basis @ lap[:-1] @ unwinding for basis in (right, left))
    if (signs < 0).any():
        return np.concatenate([right, right * signs]), np.concatenate([left, left * signs])
    return right, left


def _phases(values: Array) -> Array:
    return np.where(values == 0, 1.0, values / np.maximum(np.abs(values), np.finfo(float).tiny))


def _unwinding(turn: Array, points: int) -> tuple[Array, Array]:
    """U(t_j) with U(0) = I and turn U(T) = diag(signs), where at most one sign is negative."""
    phases, signs = _phases(np.diag(turn)), np.ones(len(turn))
    if np.iscomplexobj(turn):
        angles = np.diag(1j * np.angle(phases))
    else:
        if np.linalg.det(phases[:, None] * turn) < 0:
            phases[np.argmin(np.abs(np.diag(turn)))] *= -1
        flips = np.flatnonzero(phases < 0)
        angles = _half_turns(len(turn), flips)
        signs[flips[len(flips) // 2 * 2 :]] = -1.0
    rest = _logarithm(phases.conj()[:, None] * turn)
    return _path(-rest, points) @ _path(-angles, points), signs


def _half_turns(order: int, flips: Array) -> Array:
    """The logarithm of reflections taken in pairs; an odd one out is left."""
    angles = np.zeros((order, order))
    angles[flips[1::2], flips[: len(flips) // 2 * 2 : 2]] = np.pi
    return angles - angles.T


def _logarithm(rotation: Array) -> Array:
    """A logarithm of a unitary matrix; real for a real one of determinant 1."""
    T, axes = scipy.linalg.schur(rotation)
    if np.iscomplexobj(rotation):
        return np.asarray(axes * (1j * np.angle(np.diag(T))) @ adjoint(axes))
    planes = np.flatnonzero(np.diag(T, -1))
    angles = np.zeros_like(T)
    angles[planes + 1, planes] = np.arctan2(T[planes + 1, planes], T[planes, planes])
    flips = np.setdiff1d(np.flatnonzero(np.diag(T) < 0), np.r_[planes, planes + 1])
    return np.asarray(axes @ (angles - angles.T + _half_turns(len(T), flips)) @ axes.T)


def _path(generator: Array, points: int) -> Array:
    """exp(generator j/points) for j < points, of a skew-Hermitian generator."""
    rates, axes = np.linalg.eigh(1j * generator)
    spins = np.exp(-1j * np.outer(np.arange(points) / points, rates))
    path = (axes * spins[:, None, :]) @ adjoint(axes)
    return np.asarray(path if np.iscomplexobj(generator) else path.real)
