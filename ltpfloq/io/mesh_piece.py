"""The part of a user's mesh or grid that one rank draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.io.vtk_xml import CELL_TYPES
from ltpfloq.system.arguments import one_of, whole_number
from ltpfloq.system.arrays import Array
from ltpfloq.system.halo import Halo
from ltpfloq.system.layout import Layout

# The corners of a grid's cell, in VTK's order.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS: dict[int, tuple[str, Sequence[tuple[int, ...]]]] = {
    0: ("vertex", [()]),
    1: ("line", [(0,), (1,)]),
    2: ("quad", _SQUARE),
    3: ("hexahedron", [(*corner, z) for z in (0, 1) for corner in _SQUARE]),
}


@dataclass(frozen=True)
class MeshPiece:
    """``cells`` index ``points``; ``states`` is (points, components), with -1 for no state."""

    points: Array
    cells: Array
    cell_type: str
    states: Array


class RowFetcher:
    """Brings the sorted global ``rows`` of a distributed array to this rank. Collective."""

    def __init__(self, layout: Layout, rows: Array) -> None:
        self._rows = rows
        self._halo = Halo(layout, rows) if layout.team.size > 1 else None

    def __call__(self, local: Array) -> Array:
        return local[self._rows] if self._halo is None else self._halo.gather(local)


def mesh_piece(
    layout: Layout, points: Any, cells: Any, shape: Any, states: Any, cell_type: str | None
) -> MeshPiece:
    """Check the arguments of `write_paraview`, and cut out this rank's piece. Collective."""
    team = layout.team
    with team.together(InputError):
        if points is None and shape is None:
            raise InputError("give points, or the shape of a grid")
        if cells is not None and shape is not None:
            raise InputError("give cells or the shape of a grid, not both")
        points = None if points is None else _checked_points(points)
        states = None if states is None else _indices("states", states, -1, layout.n)
        grid = None if shape is None else _checked_shape(shape)
    own_rows = points is not None and states is None and len(points) == layout.size
    distributed = team.size > 1 and not team.any(not own_rows)
    with team.together(InputError):
        count = layout.n if states is None else len(states)
        given = {} if points is None or distributed else {"points": len(points)}
        for name, found in (given | ({"shape": math.prod(grid)} if grid else {})).items():
            if found != count:
                raise InputError(
                    f"{name} gives {found} points for {count} states; "
                    "use states= to say which state belongs to which point"
                )
        share = layout if states is None else Layout.even(team, count)
        corners, own_type = _own_cells(share, cells, grid, distributed)
    used, local_cells = np.unique(corners, return_inverse=True)
    if points is None:
        assert grid is not None
        places = np.column_stack(np.unravel_index(used, grid)) + 1.0
        coordinates = _checked_points(places / (max(grid) + 1))
    else:
        coordinates = RowFetcher(layout, used)(points) if distributed else points[used]
    flat = team.max(coordinates[:, 2].max(initial=-np.inf)) == team.min(
        coordinates[:, 2].min(initial=np.inf)
    )
    with team.together(InputError):
        kind = _cell_type(cell_type or own_type, corners.shape[1], bool(flat))
    where = used[:, None] if states is None else states[used]
    return MeshPiece(coordinates, local_cells.reshape(corners.shape), kind, where)


def _own_cells(
    share: Layout, cells: Any, grid: tuple[int, ...] | None, distributed: bool
) -> tuple[Array, str | None]:
    """The cells whose first point this rank owns, and their kind if it is known."""
    own = np.arange(share.start, share.stop)
    if cells is not None:
        corners = _indices("cells", cells, 0, share.n)
        mine = (corners[:, 0] >= share.start) & (corners[:, 0] < share.stop)
        return corners if distributed else corners[mine], None
    lengths = [length for length in grid or () if length > 1]
    kind, offsets = _CORNERS[len(lengths)]
    strides = [math.prod(lengths[axis + 1 :]) for axis in range(len(lengths))]
    for length, stride in zip(lengths, strides, strict=True):
        own = own[own // stride % length < length - 1]
    return own[:, None] + np.array([np.dot(offset, strides) for offset in offsets], int), kind


def _cell_type(name: str | None, corners: int, flat: bool) -> str:
    fitting = [kind for kind, (_, count) in CELL_TYPES.items() if count == corners]
    if not fitting or (name is not None and one_of("cell_type", name, CELL_TYPES) not in fitting):
        raise InputError(
            f"cells has {corners} points a cell, which does not fit {name or 'any kind of cell'}; "
            "it must be (cells, corners), so transpose it if it is (corners, cells)"
        )
    return name or fitting[0 if flat else -1]


def _checked_shape(shape: Any) -> tuple[int, ...]:
    lengths = tuple(whole_number("shape", length, 1) for length in np.atleast_1d(shape).tolist())
    if not 1 <= len(lengths) <= 3:
        raise InputError(f"shape must have 1 to 3 lengths, found {shape!r}")
    return lengths


def _checked_points(points: Any) -> Array:
    array = np.asarray(points)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or array.dtype.kind not in "iuf":
        raise InputError(f"points must be real, of shape (points, 1 to 3), found {array.shape}")
    if not np.isfinite(array).all():
        raise InputError("points must be finite, found NaN or infinity")
    return np.pad(array.astype(float), ((0, 0), (0, 3 - array.shape[1])))


def _indices(name: str, values: Any, least: int, count: int) -> Array:
    array = np.asarray(values)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] == 0 or array.dtype.kind not in "iu":
        raise InputError(f"{name} must be a table of integers, found {array.dtype} {array.shape}")
    if array.size and not least <= array.min() <= array.max() < count:
        raise InputError(
            f"{name} must count from 0 and stay below {count}, found {array.min()} to {array.max()}"
        )
    return array.astype(np.int64)
