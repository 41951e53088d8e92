"""`write_paraview`: mode shapes over one period, as an animation that ParaView opens."""

import math
import os
import re
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ltpfloq.archive import write_atomically
from ltpfloq.errors import InputError
from ltpfloq.io import limits, vtk_xml
from ltpfloq.io.mesh_piece import RowFetcher, mesh_piece
from ltpfloq.io.sources import as_path
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.fingerprint import field_layout
from ltpfloq.modes.result import Modes
from ltpfloq.modes.storage import distribution
from ltpfloq.system import harmonics
from ltpfloq.system.arguments import whole_number
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem

_FRAME_FILE = re.compile(r"modes-([0-9a-f]{8})-\d+(\.pvtu|-\d+\.vtu)")


def write_paraview(
    path: str | os.PathLike[str],
    modes: Modes,
    *,
    points: Any = None,
    cells: Any = None,
    shape: Any = None,
    states: Any = None,
    cell_type: str | None = None,
    frames: int = 24,
    which: Iterable[int] | None = None,
) -> Path:
    """Write the right eigenfunctions p(t) over one period, and return the ``.pvd`` file to open.

    Collective: each rank writes its own piece, into a folder beside that file.

    Args:
        path: The ``.pvd`` file; the suffix is added if it is missing.
        modes: The modes. Of a second-order system, the displacements are written.
        points: (points, 1 to 3) coordinates: all of them, or those of this rank's rows.
        cells: (cells, corners) global point numbers, in VTK's order of corners: all the cells,
            or each rank's own if ``points`` is. Without cells or a shape, the points stand alone.
        shape: In place of cells, the lengths of a grid whose first index is the slowest.
        states: (points,) or (points, components): the state at each point, or -1 where the value
            is zero. By default point i has state i.
        cell_type: "quad" for four-cornered cells on a surface in space; otherwise inferred.
        frames: How many times to write. Modes that do not vary get one.
        which: Indices into ``modes.exponents``; by default all.
    """
    if not isinstance(modes, Modes):
        raise InputError(f"modes must be Modes, found {type(modes).__name__}")
    layout = field_layout(*distribution(modes))
    team = layout.team
    with team.together(InputError):
        target = as_path(path)
        target = target if target.suffix == ".pvd" else target.with_name(target.name + ".pvd")
        limits.require_at_most(whole_number("frames", frames, 1), limits.MAX_SNAPSHOTS, "frames")
        chosen = _chosen(modes, which)
    mesh = mesh_piece(layout, points, cells, shape, states, cell_type)
    rows = np.unique(mesh.states[mesh.states >= 0])
    fetch = RowFetcher(layout, rows)
    places = np.where(mesh.states >= 0, np.searchsorted(rows, mesh.states), len(rows))
    folder = target.with_name(f"{target.stem}_frames")
    # A new name for each run keeps an older animation whole until the new one replaces it.
    run = team.on_root(lambda: _begin(folder))
    count = frames if modes.harmonics else 1
    times = [2 * math.pi * j / (count * (modes.omega or 1.0)) for j in range(count)]
    opening = vtk_xml.geometry(mesh.points, mesh.cells, mesh.cell_type)
    drawing = np.flatnonzero(team.allgather(len(mesh.cells)))
    for j, t in enumerate(times):
        fields: dict[str, Array] = {}
        for number, (block, column) in chosen.items():
            values = np.append(fetch(_at(block, column, modes.omega, t)[: layout.size]), 0)[places]
            fields |= {f"mode {number} real": values.real, f"mode {number} imag": values.imag}
        with team.together(InputError):
            if team.rank in drawing:
                _write(
                    folder / f"{run}-{j}-{team.rank}.vtu", vtk_xml.piece(opening, fields.items())
                )
            if team.rank == 0:
                pieces = [f"{run}-{j}-{rank}.vtu" for rank in drawing]
                _write(folder / f"{run}-{j}.pvtu", vtk_xml.whole(pieces, fields, places.shape[1]))
    team.on_root(lambda: _finish(target, folder, run, times))
    return target


def check_geometry(
    system: LTPSystem, points: Any = None, cells: Any = None, shape: Any = None, states: Any = None
) -> None:
    """Refuse before a search what `write_paraview` would refuse after it. Collective."""
    layout = field_layout(system._core.layout, system._core.fields)
    mesh_piece(layout, points, cells, shape, states, None)


def _chosen(modes: Modes, which: Any) -> dict[int, tuple[ModeBlock, int]]:
    """Each wanted mode's block and column in it, by its number in the printed table."""
    columns = [(block, column) for block in modes._blocks for column in range(block.size)]
    wanted = range(len(columns)) if which is None else which
    indices = [whole_number("which", i, 0) for i in (wanted if np.iterable(wanted) else [wanted])]
    if not indices or max(indices) >= len(columns):
        raise InputError(f"which must pick some of the {len(columns)} modes, found {indices}")
    return {i + 1: columns[i] for i in indices}


def _at(block: ModeBlock, column: int, omega: float, t: float) -> Array:
    value = harmonics.evaluate(block.right[column], omega, t)
    return block.rows_of(value[None, :, None])[0, :, 0]


def _write(path: Path, text: str) -> None:
    with write_atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _begin(folder: Path) -> str:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    return f"modes-{uuid.uuid4().hex[:8]}"


def _finish(target: Path, folder: Path, run: str, times: list[float]) -> None:
    frames = [(t, f"{folder.name}/{run}-{j}.pvtu") for j, t in enumerate(times)]
    _write(target, vtk_xml.series(frames))
    with suppress(OSError):
        for file in list(folder.iterdir()):
            if _FRAME_FILE.fullmatch(file.name) and not file.name.startswith(run):
                file.unlink()
