"""VTK's XML formats: a piece of an unstructured grid, and the two files that list pieces."""

import base64
import zlib
from collections.abc import Iterable
from xml.sax.saxutils import quoteattr

import numpy as np

from ltpfloq.system.arrays import Array

# For each kind of cell: VTK's number for it, and how many points it has.
CELL_TYPES = {
    "vertex": (1, 1),
    "line": (3, 2),
    "triangle": (5, 3),
    "quad": (9, 4),
    "tetra": (10, 4),
    "hexahedron": (12, 8),
}
_DTYPES = {"Float32": "<f4", "Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def _document(kind: str, body: str) -> str:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" '
        f'header_type="UInt64" compressor="vtkZLibDataCompressor">\n{body}\n</VTKFile>\n'
    )


def _array(name: str, values: Array, kind: str, components: int = 1) -> str:
    """One compressed block, after a header of the block count and three sizes."""
    raw = np.asarray(values, _DTYPES[kind]).tobytes()
    packed = zlib.compress(raw, 1) if raw else b""
    header = np.array([1, len(raw), 0, len(packed)] if raw else [0, 0, 0], "<u8").tobytes()
    data = (base64.b64encode(header) + base64.b64encode(packed)).decode("ascii")
    return (
        f'<DataArray type="{kind}" Name={quoteattr(name)} NumberOfComponents="{components}" '
        f'format="binary">{data}</DataArray>\n'
    )


def geometry(points: Array, cells: Array, cell_type: str) -> str:
    """The opening of a piece, which is the same in every frame."""
    code, corners = CELL_TYPES[cell_type]
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n'
        f"<Points>{_array('points', points, 'Float64', 3)}</Points>\n<Cells>"
        + _array("connectivity", cells, "Int64")
        + _array("offsets", corners * np.arange(1, len(cells) + 1), "Int64")
        + _array("types", np.full(len(cells), code), "UInt8")
        + "</Cells>\n"
    )


def piece(opening: str, fields: Iterable[tuple[str, Array]]) -> str:
    """A ``.vtu`` file, with fields of shape (points, components)."""
    data = "".join(_array(name, values, "Float32", values.shape[1]) for name, values in fields)
    body = f"<UnstructuredGrid>{opening}<PointData>{data}</PointData></Piece></UnstructuredGrid>"
    return _document("UnstructuredGrid", body)


def whole(pieces: Iterable[str], fields: Iterable[str], components: int) -> str:
    """A ``.pvtu`` file, which joins the ranks' pieces."""
    lines = [
        '<PUnstructuredGrid GhostLevel="0">',
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n<PPointData>',
        *(
            f'<PDataArray type="Float32" Name={quoteattr(name)} NumberOfComponents="{components}"/>'
            for name in fields
        ),
        "</PPointData>",
        *(f"<Piece Source={quoteattr(name)}/>" for name in pieces),
        "</PUnstructuredGrid>",
    ]
    return _document("PUnstructuredGrid", "\n".join(lines))


def series(frames: Iterable[tuple[float, str]]) -> str:
    """A ``.pvd`` file, which gives each frame its time."""
    lines = [f'<DataSet timestep="{t!r}" part="0" file={quoteattr(name)}/>' for t, name in frames]
    return _document("Collection", "\n".join(["<Collection>", *lines, "</Collection>"]))
