"""Removing whole families of modes from ports and vectors, at every time at once."""

from collections.abc import Iterable

from ltpfloq.modes.block import ModeBlock
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem


def _without(system: PeriodicSystem, x: Array, tested: Array, dual: Array, along: Array) -> Array:
    """x(t) - along(t) dual(t)* tested(t), in the harmonics of x."""
    weights = harmonics.pointwise_inner(system.team, dual, tested)
    return x - harmonics.pointwise_product(along, weights, harmonics.depth(x))


def deflated_ports(
    system: PeriodicSystem, blocks: Iterable[ModeBlock], ports: Array, adjoint: bool = False
) -> Array:
    """B - E P Q* B, or C* - E* Q P* C* if `adjoint`: ports that do not excite these families.

    Any right-hand side of a shifted solve is deflated in this way. The result has the harmonics of
    `ports`, so widen those first.
    """
    for block in blocks:
        block = block.lifted()
        along, dual = (block.left, block.right) if adjoint else (block.right, block.left)
        if not system.unit_mass:
            along = system.mass(along, block.harmonics + system.E.bandwidth, adjoint)
        ports = _without(system, ports, ports, dual, along)
    return ports


def deflated_vectors(
    system: PeriodicSystem, blocks: Iterable[ModeBlock], vectors: Array, adjoint: bool = False
) -> Array:
    """V - P Q* E V, or W - Q P* E* W if `adjoint`: vectors with no part in these families."""
    depth = harmonics.depth(vectors) + system.E.bandwidth
    for block in blocks:
        block = block.lifted()
        along, dual = (block.left, block.right) if adjoint else (block.right, block.left)
        weighted = vectors if system.unit_mass else system.mass(vectors, depth, adjoint)
        vectors = _without(system, vectors, weighted, dual, along)
    return vectors
