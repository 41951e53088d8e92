"""The ports of a system with the modes found so far deflated from them."""

from collections.abc import Sequence

import numpy as np

from ltpfloq.modes.block import ModeBlock, combined
from ltpfloq.modes.deflation import deflated_ports
from ltpfloq.modes.resolution import Window, highest_frequency, port_depth
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array

# More columns than this are sampled by random mixtures. A direct solve makes columns cheap.
MOST_COLUMNS_DIRECT, MOST_COLUMNS_ITERATIVE = 8, 3


class DeflatedPorts:
    """B and C* as functions, less their parts in whole families of modes. All is collective.

    Attributes:
        inputs, outputs: the columns of B and of C*, (count, rows, harmonics).
        sizes: their norms before deflation.
    """

    def __init__(self, window: Window) -> None:
        self._window, self._system = window, window.system
        self._ports = self._system.require_ports("a search for dominant modes")
        self._depths = [port_depth(self._system, port) for port in self._ports]
        self._draws = 0
        self.widen(())

    def _norms(self) -> Array:
        sides = (self.inputs, self.outputs)
        return np.array([np.linalg.norm(harmonics.norms(self._system.team, x)) for x in sides])

    def widen(self, blocks: Sequence[ModeBlock]) -> None:
        """Start again in the window as it now is, and deflate all of `blocks`."""
        self.N = self._window.N
        self.inputs, self.outputs = (
            port.harmonics(max(self.N, depth)).astype(complex)
            for port, depth in zip(self._ports, self._depths, strict=True)
        )
        self.sizes = self._norms()
        self.inputs = self._finite_part(self.inputs, False)
        self.outputs = self._finite_part(self.outputs, True)
        self._removed: list[ModeBlock] = []
        self.deflate(blocks)

    def _finite_part(self, port: Array, adjoint: bool) -> Array:
        """The port less what excites the infinite eigenvalues of a singular E.

        For s far beyond the finite eigenvalues, s E (sE - L)⁻¹ leaves their modes almost as they
        are, and applied twice it annihilates the infinite ones of index one and two.
        """
        system, solver = self._system, self._window.solver
        if not system.singular_mass:
            return port
        shift, columns = highest_frequency(system), self._columns(port)
        solver.set_shift(shift)
        for _ in range(2):
            columns = shift * system.mass(solver.solve(columns, 1e-12, adjoint), adjoint=adjoint)
        if system.time_invariant:
            return np.moveaxis(columns.reshape(len(port), port.shape[2], port.shape[1]), 1, 2)
        return columns

    def _columns(self, port: Array) -> Array:
        """The port in the window. With constant modes, each harmonic is a column of its own."""
        if self._system.time_invariant:
            count, rows, width = port.shape
            port = np.moveaxis(port, 2, 1).reshape(count * width, rows, 1)
        return self._window.fitted(port)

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
        columns = self._columns(self.outputs if adjoint else self.inputs)
        most = MOST_COLUMNS_DIRECT if self._system.time_invariant else MOST_COLUMNS_ITERATIVE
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
