"""Modes in a file, with their eigenfunctions: written on any number of ranks, read on any other."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ltpfloq.archive import PathLike, archive_kind
from ltpfloq.errors import InputError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.findings import Iteration
from ltpfloq.modes.fingerprint import fingerprint, require_same_system
from ltpfloq.modes.panels import NODES, Pieces
from ltpfloq.modes.result import Modes
from ltpfloq.modes.streamed_archive import ArchiveReader, archive_reader, archive_writer
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import Array
from ltpfloq.system.layout import Layout
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.scaling import equilibrate
from ltpfloq.system.team import Team

KIND = "modes"
VERSION = 1
_ACCURACY = ("residual", "error", "outside", "model_error")
_SIDES = ("right", "left")
_PANELS = ("edges", "logs", "slopes")
_SEARCH = {
    "verdict": str,
    "complete": bool,
    "evidence": str,
    "iterations": int,
    "check_iterations": int,
    "solves": int,
}
# Files of the first release lack these.
_OPTIONAL = {"route": str, "max_frequency": float}


@dataclass(frozen=True)
class Origin:
    """What identifies the system that some modes belong to."""

    n: int
    fields: int
    omega: float
    sums: dict[str, list[float]]

    @classmethod
    def of(cls, system: PeriodicSystem) -> "Origin":
        """Identify a system. Collective."""
        return cls(system.n, system.fields, float(system.omega), fingerprint(system))

    def require(self, system: PeriodicSystem, what: str) -> None:
        """Refuse ``what`` unless this is the origin of ``system`` too. Collective."""
        require_same_system(system, self.n, self.fields, self.omega, self.sums, what)


class LoadedModes(Modes):
    """Modes from a file. They know which system they came from, but need not have it."""

    _origin: Origin
    _layout: Layout
    _scaled: bool


def distribution(modes: Modes) -> tuple[Layout, int]:
    """The layout of the modes' rows, and the number of fields in them."""
    if modes._system is not None:
        return modes._system.layout, modes._system.fields
    if not isinstance(modes, LoadedModes):
        raise InputError("these modes belong to no system")
    return modes._layout, modes._origin.fields


def blocks_for(modes: Modes, system: PeriodicSystem) -> list[ModeBlock]:
    """The blocks of modes, loaded or not, once they are seen to be this system's. Collective."""
    if modes._system is system:
        return list(modes._blocks)
    layout, _ = distribution(modes)
    _origin(modes).require(system, "modes")
    if not np.array_equal(layout.offsets, system.layout.offsets):
        raise InputError(
            "modes are spread over the ranks in another way than the system: "
            "read them with load(path, system=system)"
        )
    if isinstance(modes, LoadedModes) and modes._scaled:
        return _with_scales(modes._blocks, system)
    return list(modes._blocks)


def _origin(modes: Modes) -> Origin:
    if isinstance(modes, LoadedModes):
        return modes._origin
    assert modes._system is not None
    return Origin.of(modes._system)


def _with_scales(blocks: Sequence[ModeBlock], system: PeriodicSystem) -> list[ModeBlock]:
    """Restore the scales, which are not stored since the system gives them again."""
    _, rows, columns = equilibrate(system)
    return [replace(block, scales=(rows, columns)) for block in blocks]


def checked_path(name: str, path: Any) -> str:
    """The name of a file to write or read."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"{name} must be the name of a file, not {path!r}")
    return text


def save_modes(modes: Modes, path: PathLike, origin: Origin | None = None) -> None:
    """Write modes atomically. Collective. ``origin`` spares computing it again."""
    path = checked_path("path", path)
    layout, fields = distribution(modes)
    blocks = modes._blocks
    mirrors = [j > 0 and _is_mirror(block, blocks[j - 1]) for j, block in enumerate(blocks)]
    mirrors = layout.team.min(np.array([*mirrors, False], int))[:-1]
    firsts = np.cumsum([0, *(block.size for block in blocks)])
    record = {
        "system": asdict(origin or _origin(modes)),
        "order": modes._order,
        "measure": modes._measure,
        "scaled": getattr(modes, "_scaled", False) or any(b.scales is not None for b in blocks),
        "search": {
            name: kind(getattr(modes, name)) for name, kind in (_SEARCH | _OPTIONAL).items()
        },
        "blocks": [
            {
                "harmonics": block.harmonics,
                "pieces": block.pieces is not None,
                "conjugate": bool(mirror),
                "dominance": float(modes.dominance[first]),
                **{name: float(getattr(block, name)) for name in _ACCURACY},
            }
            for block, mirror, first in zip(blocks, mirrors, firsts, strict=False)
        ],
    }
    with archive_writer(path, layout.team) as archive:
        marks = {"ltpfloq_kind": KIND, "format_version": VERSION}
        archive.add({**marks, "record": json.dumps(record), "exponents": modes.exponents})
        archive.add({"history": np.array(modes.history, complex).reshape(-1, 4)})
        for j, block in enumerate(blocks):
            if mirrors[j]:
                continue
            archive.add({f"R_{j}": block.R})
            holders: dict[str, ModeBlock | Pieces] = {"": block}
            if block.pieces is not None:
                archive.add({f"pieces_{name}_{j}": getattr(block.pieces, name) for name in _PANELS})
                holders["pieces_"] = block.pieces
            for (prefix, holder), side in product(holders.items(), _SIDES):
                columns, shape = _columns(block, side, holder), (block.size, holder.right.shape[-1])
                archive.add_functions(f"{prefix}{side}_{j}", columns, shape, layout, fields)


def _columns(
    block: ModeBlock, side: str, holder: ModeBlock | Pieces | None = None
) -> Iterator[Array]:
    """This rank's rows of each function, lifted from a basis one at a time."""
    for function in getattr(holder or block, side):
        yield block.rows_of(function[None], left=side == "left")[0]


def _is_mirror(block: ModeBlock, before: ModeBlock) -> bool:
    """Whether a block is exactly the conjugate of the one before, and so need not be stored."""
    if not np.array_equal(block.R, before.R.conj()) or block.right.shape != before.right.shape:
        return False
    return all(
        np.array_equal(mine, harmonics.conjugated(other))
        for side in ("right", "left")
        for mine, other in zip(_columns(block, side), _columns(before, side), strict=True)
    )


def load_modes(path: PathLike, team: Team, system: PeriodicSystem | None = None) -> LoadedModes:
    """Read modes, in the layout of ``system`` or else evenly. Collective."""
    kind = team.on_root(lambda: archive_kind(path))
    if kind != KIND:
        raise InputError(f"{path} holds {kind!r}, not modes")
    with archive_reader(path, team) as archive:
        try:
            version = int(archive.array("format_version"))
            if version > VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this ltpfloq reads up to version "
                    f"{VERSION}: upgrade ltpfloq"
                )
            return _read(archive, json.loads(str(archive.array("record"))), team, system, path)
        except InputError:
            raise
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            # Every rank holds the same record, so every rank gets here.
            raise InputError(f"{path} is damaged: its record is not valid ({error!r})") from error


def _read_pieces(
    archive: ArchiveReader, j: int, size: int, layout: Layout, origin: Origin
) -> Pieces:
    edges, logs, slopes = (archive.array(f"pieces_{name}_{j}") for name in _PANELS)
    edges = edges.astype(float, casting="safe")
    if not (logs.ndim == 1 and logs.shape == slopes.shape == np.diff(edges).shape):
        raise ValueError("the number of panels")
    if not (len(logs) and edges[0] == 0 and (np.diff(edges) > 0).all()):
        raise ValueError("the edges of the panels")
    right, left = (
        archive.functions(f"pieces_{side}_{j}", (size, NODES * len(logs)), layout, origin.fields)
        for side in _SIDES
    )
    return Pieces(edges, logs.astype(complex), slopes.astype(complex), right, left)


def _read(
    archive: ArchiveReader, record: Any, team: Team, system: PeriodicSystem | None, path: PathLike
) -> LoadedModes:
    origin = Origin(**record["system"])
    if origin.fields not in (1, 2) or origin.n < 1 or not 0 <= origin.omega < math.inf:
        raise ValueError("the system's sizes")
    if system is None:
        layout = Layout(team, origin.fields * Layout.even(team, origin.n // origin.fields).offsets)
    else:
        origin.require(system, os.fspath(path))
        layout = system.layout
    blocks: list[ModeBlock] = []
    for j, entry in enumerate(record["blocks"]):
        if entry["conjugate"]:
            block = blocks[-1].conjugated()
        else:
            R = archive.array(f"R_{j}").astype(complex)
            shape = (len(R), 2 * int(entry["harmonics"]) + 1)
            right = archive.functions(f"right_{j}", shape, layout, origin.fields)
            block = ModeBlock(
                R, right, archive.functions(f"left_{j}", shape, layout, origin.fields)
            )
            if entry.get("pieces"):
                block = replace(block, pieces=_read_pieces(archive, j, len(R), layout, origin))
        accuracy: dict[str, Any] = {name: float(entry[name]) for name in _ACCURACY}
        blocks.append(replace(block, **accuracy))
    scaled = bool(record["scaled"])
    modes = LoadedModes(
        _with_scales(blocks, system) if scaled and system is not None else blocks,
        [entry["dominance"] for entry in record["blocks"]],
        omega=origin.omega,
        system=system,
        rows=layout.size,
        order=record["order"],
        measure=record["measure"],
        history=tuple(
            Iteration(shift, value, residual.real, int(found.real))
            for shift, value, residual, found in archive.array("history").tolist()
        ),
        **{name: kind(record["search"][name]) for name, kind in _SEARCH.items()},
        **{
            name: kind(record["search"][name])
            for name, kind in _OPTIONAL.items()
            if name in record["search"]
        },
    )
    modes._origin, modes._layout, modes._scaled = origin, layout, scaled
    return modes
