"""Accepting a mode of a projected system by its true residuals in the full one."""

from __future__ import annotations

from dataclasses import replace

from ltpfloq.dense.spectral_blocks import spectral_blocks
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.basis_growth import BasisGrowth
from ltpfloq.modes.basis_track import Track
from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.dominance import ranking_tolerance
from ltpfloq.modes.findings import UNRESOLVED
from ltpfloq.modes.ranking import Ranked, ranked
from ltpfloq.modes.refinement import refine
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.residual import mode_rate
from ltpfloq.modes.verification import measured, verified
from ltpfloq.system.periodic import PeriodicSystem

_MOST_ATTEMPTS = 3


def _units(
    system: PeriodicSystem, block: ModeBlock, accuracy: float, request: SearchRequest
) -> list[Ranked]:
    """Split a cluster into the exponents that can be told apart, most dominant first."""
    collection = ModeCollection(system, request.tol)
    noise = (accuracy**1.5 + 1e-10) * mode_rate(system, block.R)
    for part in spectral_blocks(block.R, noise):
        right, left = combined(block.right, part.right), combined(block.left, part.left)
        collection.add(verified(system, right, left))
    if not collection.blocks:
        raise ConvergenceError("a mode's left and right functions cannot be paired")
    return ranked(system, collection.blocks, "dominance", request.measure)


def _in_full_system(growth: BasisGrowth, unit: Ranked) -> Ranked:
    basis, block = growth.basis, unit.blocks[0]
    with growth.engine.stage("true residuals"):
        true = measured(growth.system, block.R, basis.lift(block.right), basis.lift(block.left))
    block = replace(true, right=block.right, left=block.left, basis=basis)
    return replace(unit, blocks=(block, block.conjugated())[: len(unit.blocks)])


def accept(growth: BasisGrowth, track: Track, request: SearchRequest, limit: int) -> list[Track]:
    """Return accepted tracks to take this one's place, or none, and then tighten its goal.

    A cluster may turn out to hold several exponents, each of which gets a track. Collective.
    """
    system, block = growth.system, track.block
    accuracy = max(track.estimate, block.residual)
    units = system.team.on_root(lambda: _units(growth.small, block, accuracy, request))
    units = [_in_full_system(growth, unit) for unit in units]
    worst = max((unit.blocks[0] for unit in units), key=lambda found: found.residual)
    tol = min(ranking_tolerance(unit.blocks[0], request.tol) for unit in units)
    truncated = block.harmonics >= limit and worst.residual <= min(2 * worst.outside, UNRESOLVED)
    if worst.residual > tol and not truncated:
        track.attempts += 1
        passes = worst.residual <= request.tol  # and only its ranking needs more
        if (passes or track.attempts < _MOST_ATTEMPTS) and block.residual < request.tol:
            goal = min(track.goal, worst.residual) * min(0.5, tol / worst.residual)
            track.caution *= goal / track.goal
            track.estimate = max(track.estimate, worst.residual)
            return []
        # The projection mixes slow states with stiff ones, and rounding then limits it.
        right, left = growth.basis.lift(block.right), growth.basis.lift(block.left)
        options = (tol, request.harmonics, request.solver)
        better = refine(system, growth.engine, right, left, *options)
        if not better.residual <= request.tol:
            raise ConvergenceError("a true residual stays above the tolerance")
        units = _units(system, better, better.residual, request)
    return [replace(_accepted(growth, unit), cluster=track) for unit in units]


def _accepted(growth: BasisGrowth, unit: Ranked) -> Track:
    block = unit.blocks[0]
    if block.basis is None:
        right, left = growth.basis.adjoint(block.right), growth.basis.adjoint(block.left)
        block = replace(block, right=right, left=left)
    coordinates = replace(block, basis=None)
    return Track(coordinates, unit.size, unit.dominance, 0.0, accepted=list(unit.blocks))
