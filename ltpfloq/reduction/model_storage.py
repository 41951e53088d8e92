"""Saved models: an .npz archive with one entry for each field, under a format version."""

from __future__ import annotations

import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ltpfloq.archive import PathLike, write_archive, write_atomically
from ltpfloq.errors import InputError
from ltpfloq.reduction.bases import Bases
from ltpfloq.system.arrays import Array
from ltpfloq.system.layout import Layout
from ltpfloq.system.team import Team

KIND = "model"
VERSION = 1

_ARRAYS = ("R", "A", "B", "C", "D", "exponents", "own_exponents", "hankel_values")
_SCALARS = {
    "omega": float,
    "doubled": bool,
    "real": bool,
    "method": str,
    "error_estimate": float,
    "tail_bound": float,
    "unbounded": bool,
}
_OPTIONAL = {"R", "A", "hankel_values", "error_estimate", "tail_bound"}


def write_fields(path: PathLike, fields: dict[str, Any]) -> None:
    """Write a model. Distributed bases go through rank 0, one rank's rows at a time."""
    entries = {name: fields[name] for name in (*_ARRAYS, *_SCALARS) if fields[name] is not None}
    bases: Bases | None = fields["_bases"]
    if bases is None:
        write_archive(path, KIND, VERSION, entries)
        return
    team = bases.layout.team
    with ExitStack() as stack:
        with team.together(InputError):
            if team.rank == 0:
                temporary = stack.enter_context(write_atomically(path))
                _start(temporary, path, {**entries, "basis_parts": team.size})
        for rank in range(team.size):
            for name, rows in (("right", bases.right), ("left", bases.left)):
                sent = [rows if team.rank == rank and to == 0 else None for to in range(team.size)]
                part = team.alltoall(sent)[rank]
                with team.together(InputError):
                    if part is not None:
                        _append(temporary, f"{name}_{rank}", part)
        team.on_root(stack.close)


def fields_of(entries: dict[str, Array]) -> dict[str, Any]:
    """The arguments that rebuild a saved model."""
    missing = [name for name in (*_ARRAYS, *_SCALARS) if name not in {*entries, *_OPTIONAL}]
    if missing:
        raise InputError(f"it lacks {', '.join(missing)}")
    fields: dict[str, Any] = {name: entries[name] for name in _ARRAYS if name in entries}
    fields |= {
        name: kind(entries[name].item()) for name, kind in _SCALARS.items() if name in entries
    }
    if "basis_parts" in entries:
        parts = range(int(entries["basis_parts"]))
        right, left = (
            np.concatenate([entries[f"{name}_{part}"] for part in parts], axis=1)
            for name in ("right", "left")
        )
        fields["_bases"] = Bases(Layout.even(Team.alone(), right.shape[1]), right, left)
    return fields


def _start(temporary: Path, path: PathLike, entries: dict[str, Any]) -> None:
    try:
        write_archive(temporary, KIND, VERSION, entries)
    except InputError as error:
        raise InputError(str(error).replace(str(temporary), str(path))) from None


def _append(path: Path, name: str, array: Array) -> None:
    with (
        zipfile.ZipFile(path, "a") as archive,
        archive.open(f"{name}.npy", "w", force_zip64=True) as member,
    ):
        np.save(member, array, allow_pickle=False)
