"""The two search spaces V and W of SADPA, and the system projected on them."""

import numpy as np

from ltpfloq.engines.protocols import Engine, SearchSpace
from ltpfloq.modes.block import combined
from ltpfloq.modes.orthogonalisation import (
    beyond,
    empty_space,
    holds_real_functions,
    new_directions,
)
from ltpfloq.modes.ports import DeflatedPorts
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.periodic import PeriodicSystem

SKETCH_ROWS = 8


def solved(matrix: Array, rhs: Array) -> Array:
    """The solution of a small system; in the sense of least squares if it is exactly singular."""
    try:
        return np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.lstsq(matrix, rhs, rcond=None)[0])


class Projection:
    """Orthonormal V and W of equal size, with Ã = W* L V and Ẽ = W* E V. All is collective.

    Attributes:
        inputs: the harmonics of W(t)* B(t) for the deflated B, (size, inputs, harmonics).
        outputs: the harmonics of V(t)* C(t)*, likewise.
        sketches: a few random rows of L V, E V, L* W and E* W, (size, rows) each. They give the
            size of the residual at any shift without touching a long vector.
    """

    def __init__(self, system: PeriodicSystem, engine: Engine, ports: DeflatedPorts) -> None:
        self.system, self.ports = system, ports
        self.right = empty_space(system, engine, ports.N)
        self.left = self._left_space(engine)
        random = system.layout.random(SKETCH_ROWS, 1).T
        self._sketchers = []
        for a, e in (
            (system.A.row_sizes, system.E.row_sizes),
            (system.A.column_sizes, system.E.column_sizes),
        ):
            sizes = a + system.rate * e
            self._sketchers.append(random / np.where(sizes > 0, sizes, np.inf))
        self._paddings = 0
        self.A = self.E = np.zeros((0, 0), float if holds_real_functions(self.system) else complex)
        self.sketches = [np.zeros((0, SKETCH_ROWS * (2 * self.ports.N + 1)), complex)] * 4
        self.project_ports()

    def _left_space(self, engine: Engine) -> SearchSpace:
        return empty_space(self.system, engine, self.ports.N)

    def close(self) -> None:
        self.right.close()
        self.left.close()

    @property
    def size(self) -> int:
        return self.right.size

    def probing_axis(self) -> complex:
        """The direction from the origin in which the response shows every dominant pole."""
        return 1j

    def sketch(self, x: Array, adjoint: bool = False) -> Array:
        """The random rows of right-hand sides: (functions, rows)."""
        local = self._sketchers[adjoint] @ x
        return np.asarray(self.system.team.sum(local.reshape(len(x), SKETCH_ROWS * x.shape[-1])))

    def project_ports(self) -> None:
        """Project the ports afresh, after a deflation."""
        self.inputs, self.outputs = (
            self._seen(space.vectors(), port)
            if port.shape[-1] > 1
            else space.inner(port)[..., None]
            for space, port in ((self.left, self.ports.inputs), (self.right, self.ports.outputs))
        )

    def _seen(self, functions: Array, port: Array) -> Array:
        team, width = self.system.team, functions.shape[-1] + port.shape[-1] - 1
        if not len(functions):
            return np.zeros((0, len(port), width), complex)
        if width == 1:
            return harmonics.inner(team, functions, port)[..., None]
        return harmonics.pointwise_inner(team, functions, port)

    def expand(self, right: Array, left: Array) -> None:
        """Add functions to V and W. If they enlarge one more than the other, pad the other."""
        system, spaces = self.system, (self.right, self.left)
        new = [new_directions(system, self.right, right), new_directions(system, self.left, left)]
        wanted = max(map(len, new))
        if system.singular_mass:
            # Padding would bring in directions that break the constraints.
            wanted = min(map(len, new)) or min(wanted, 1)
        for i, space in enumerate(spaces):
            new[i] = self._padded(space, new[i], new[1 - i], wanted)
        wanted = min(map(len, new))
        if wanted:
            self._append(new[0][:wanted], new[1][:wanted])

    def _padded(self, space: SearchSpace, x: Array, other: Array, wanted: int) -> Array:
        """Bring one side up to `wanted` functions: with the other side's, then with random ones."""
        system = self.system
        for attempt in range(2):
            if len(x) >= wanted:
                break
            if attempt:
                self._paddings += 1
                width = x.shape[-1]
                noise = system.layout.random(wanted * width, 1 + self._paddings)
                other = noise.reshape(len(noise), wanted, width).swapaxes(0, 1)
            spare = beyond(system, [x], new_directions(system, space, other))[: wanted - len(x)]
            if len(spare):
                x = new_directions(system, space, np.concatenate([x, spare]))
        return x

    def _append(self, right: Array, left: Array) -> None:
        system = self.system
        images = self._images(right, left)
        rows, columns = self._borders(right, left, images)
        grown = []
        for matrix, row, column in zip(
            (self.A, self.E), np.split(rows, 2), np.split(columns, 2, axis=1), strict=True
        ):
            full = np.hstack([np.vstack([matrix, row]), column])
            grown.append(full.real if holds_real_functions(system) else full)
        self.A, self.E = grown
        self.sketches = [
            np.vstack([earlier, self.sketch(image, i >= 2)])
            for i, (earlier, image) in enumerate(zip(self.sketches, images, strict=True))
        ]
        self.inputs = np.concatenate([self.inputs, self._seen(left, self.ports.inputs)])
        self.outputs = np.concatenate([self.outputs, self._seen(right, self.ports.outputs)])

    def _borders(self, right: Array, left: Array, images: list[Array]) -> tuple[Array, Array]:
        """Extend V and W. Return the new rows of Ã above those of Ẽ, and the new columns."""
        rows = self.right.inner(np.concatenate(images[2:])).conj().T
        self.right.extend(right)
        self.left.extend(left)
        return rows, self.left.inner(np.concatenate(images[:2]))

    def _images(self, right: Array, left: Array) -> list[Array]:
        """L V, E V, L* W and E* W in the window."""
        system = self.system
        return [
            apply(x, adjoint=adjoint)
            for adjoint, x in ((False, right), (True, left))
            for apply in (system.operator, system.mass)
        ]

    def restart(self, right: Array, left: Array) -> None:
        """Replace V and W by V X and W Y, for X and Y with orthonormal columns."""
        right, left = self._replace_spaces(right, left)
        self.A, self.E = (left.conj().T @ matrix @ right for matrix in (self.A, self.E))
        self.sketches = [(right, left)[i // 2].T @ rows for i, rows in enumerate(self.sketches)]
        self.inputs = combined(self.inputs, left.conj())
        self.outputs = combined(self.outputs, right.conj())

    def _replace_spaces(self, right: Array, left: Array) -> tuple[Array, Array]:
        self.left.restart(left.astype(complex))
        self.right.restart(right.astype(complex))
        return right, left

    def widen(self) -> None:
        """Follow the ports to a wider window. Ã and Ẽ do not change."""
        self.right.widen(self.ports.N)
        self.left.widen(self.ports.N)
        V, W = self.right.vectors(), self.left.vectors()
        self.sketches = [
            np.zeros((self.size, SKETCH_ROWS * V.shape[-1]), complex) for _ in range(4)
        ]
        for start in range(0, self.size, 8):
            some = slice(start, start + 8)
            for i, image in enumerate(self._images(V[some], W[some])):
                self.sketches[i][some] = self.sketch(image, i >= 2)
        self.project_ports()

    def coordinates(self, shift: complex, rhs: Array, adjoint: bool = False) -> Array:
        """The projected solution of (sE - L) x = rhs in V, or of its adjoint in W."""
        pencil = shift * self.E - self.A
        projected = (self.right if adjoint else self.left).inner(rhs)
        return self.system.team.broadcast(solved(pencil.conj().T if adjoint else pencil, projected))

    def response(self, shift: complex, rhs: Array, adjoint: bool = False) -> tuple[Array, Array]:
        """The projected solution of (sE - L) x = rhs, or of its adjoint, and its residual."""
        system = self.system
        if not self.size:
            return np.zeros_like(rhs), rhs
        x = (self.left if adjoint else self.right).combine(self.coordinates(shift, rhs, adjoint))
        weighted = (np.conj(shift) if adjoint else shift) * system.mass(x, adjoint=adjoint)
        return x, rhs - weighted + system.operator(x, adjoint=adjoint)
