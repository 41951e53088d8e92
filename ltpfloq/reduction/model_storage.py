"""Saved models: an .npz archive with one entry for each field, under a format version."""

from __future__ import annotations

from typing import Any

import numpy as np

from ltpfloq.archive import PathLike, write_archive
from ltpfloq.errors import InputError
from ltpfloq.modes.streamed_archive import archive_writer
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
NAMES = ("input_names", "output_names")
_OPTIONAL = {"R", "A", "hankel_values", "error_estimate", "tail_bound"}


def write_fields(path: PathLike, fields: dict[str, Any]) -> None:
    """Write a model. Distributed bases go through rank 0, a few megabytes at a time."""
    entries = {name: fields[name] for name in (*_ARRAYS, *_SCALARS) if fields[name] is not None}
    entries |= {name: np.array(fields[name], str) for name in NAMES}
    bases: Bases | None = fields["_bases"]
    if bases is None:
        write_archive(path, KIND, VERSION, entries)
        return
    with archive_writer(path, bases.layout.team) as archive:
        archive.add({**entries, "ltpfloq_kind": KIND, "format_version": VERSION})
        for name, functions in (("right", bases.right), ("left", bases.left)):
            shape = len(functions), functions.shape[-1]
            archive.add_functions(name, functions, shape, bases.layout, bases.fields)


def fields_of(entries: dict[str, Array]) -> dict[str, Any]:
    """The arguments that rebuild a saved model."""
    missing = [name for name in (*_ARRAYS, *_SCALARS) if name not in {*entries, *_OPTIONAL}]
    if missing:
        raise InputError(f"it lacks {', '.join(missing)}")
    fields: dict[str, Any] = {name: entries[name] for name in _ARRAYS if name in entries}
    fields |= {
        name: kind(entries[name].item()) for name, kind in _SCALARS.items() if name in entries
    }
    fields |= {name: entries[name].tolist() for name in NAMES if name in entries}
    if "right" in entries:
        right, left = entries["right"], entries["left"]
        for functions in (right, left):
            if functions.shape[:-1] != (len(entries["B"]), right.shape[1]):
                raise InputError(f"its bases have the shapes {right.shape} and {left.shape}")
        fields["_bases"] = Bases(Layout.even(Team.alone(), right.shape[1]), right, left)
    return fields
