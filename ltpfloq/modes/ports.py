"""The ports of a system with the modes found so far deflated from them."""

from collections.abc import Sequence

import numpy as np

from ltpfloq.modes.block import Array, ModeBlock, combined
from ltpfloq.modes.deflation import deflated_ports
from ltpfloq.modes.resolution import port_depth
from ltpfloq.system import harmonics
from ltpfloq.system.periodic import PeriodicSystem

# More columns than this are sampled by random mixtures. A direct solve makes columns cheap.
MOST_COLUMNS_DIRECT, MOST_COLUMNS_ITERATIVE = 8, 3


class DeflatedPorts:
    """B and C* as functions, less their parts in whole families of modes. All is collective.

    Attributes:
        inputs, outputs: the columns of B and of C*, (count, rows, harmonics).
        sizes: their norms before deflation.
    """

    def __init__(self, system: PeriodicSystem, N: int) -> None:
        self._system = system
        self._ports = system.require_ports("a search for dominant modes")
        self._depths = [port_depth(system, port) for port in self._ports]
        self._draws = 0
        self.widen(N, ())
        self.sizes = self._norms()

    def _norms(self) -> Array:
        sides = (self.inputs, self.outputs)
        return np.array([np.linalg.norm(harmonics.norms(self._system.team, x)) for x in sides])

    def widen(self, N: int, blocks: Sequence[ModeBlock]) -> None:
        """Start again in a window of depth N, and deflate all of `blocks`."""
        self.N = N
        self.inputs, self.outputs = (
            port.harmonics(max(N, depth)).astype(complex)
            for port, depth in zip(self._ports, self._depths, strict=True)
        )
        self._removed: list[ModeBlock] = []
        self.deflate(blocks)

    def deflate(self, blocks: Sequence[ModeBlock]) -> None:
        """Remove those of `blocks` that are not removed yet; a block may have replaced others."""
        fresh = [block for block in blocks if block not in self._removed]
        self._removed = list(blocks)
        system = self._system
        inputs = deflated_ports(system, fresh, self.inputs)
        outputs = deflated_ports(system, fresh, self.outputs, adjoint=True)
        if system.real:
            inputs, outputs = ((x + harmonics.conjugated(x)) / 2 for x in (inputs, outputs))
        self.inputs, self.outputs = inputs, outputs

    def remainder(self) -> float:
        """The smaller of the shares of B and of C that are left."""
        return float((self._norms() / self.sizes).min()) if self.sizes.all() else 0.0

    def forcing(self, adjoint: bool = False) -> Array:
        """Right-hand sides in the window that excite all that B does, or C* if `adjoint`.

        Too many are replaced by a few random mixtures with the same expected response.
        """
        system = self._system
        columns = self.outputs if adjoint else self.inputs
        if system.time_invariant and harmonics.depth(columns):
            # The modes are constant, so each harmonic of a port is a port of its own.
            rows = system.layout.size
            columns = np.moveaxis(columns, 2, 1).reshape(len(columns) * columns.shape[2], rows, 1)
        columns = np.ascontiguousarray(harmonics.resized(columns, self.N))
        most = MOST_COLUMNS_DIRECT if system.time_invariant else MOST_COLUMNS_ITERATIVE
        if len(columns) <= most:
            return columns
        self._draws += 1
        mixtures = np.random.default_rng(self._draws).normal(size=(len(columns), most))
        return combined(columns, mixtures / np.sqrt(most))

    def observed(self, x: Array) -> Array:
        """All harmonics of C(t) x(t): (outputs, functions, harmonics)."""
        return harmonics.pointwise_inner(self._system.team, self.outputs, x)

    def weighted_outputs(self, weights: Array) -> Array:
        """C(t)* α(t) in the window, for each α in `weights`, which is shaped like `observed`."""
        return harmonics.pointwise_product(self.outputs, weights, self.N)
