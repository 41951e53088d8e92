"""The TOML manifest that ties files of matrices into a system. Nothing in it is evaluated."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ltpfloq.errors import InputError
from ltpfloq.io import description, limits, waveforms
from ltpfloq.io.description import Description, Form, Harmonics, Terms, Waveform
from ltpfloq.io.formats import open_variables
from ltpfloq.io.naming import suggestion
from ltpfloq.io.sources import matching
from ltpfloq.io.stored_matrix import StoredMatrix, as_matrices, as_matrix
from ltpfloq.io.toml_table import TomlTable, read_toml
from ltpfloq.io.variables import Variables, find, listing
from ltpfloq.system.waveforms import MAX_HARMONIC

VERSION = 1
_MOTIONS = "rigid_motions"
_TOP = ("version", "period", "omega", "input_names", "output_names", *description.ROLES, _MOTIONS)
_MATRIX = ("file", "variable", "matrix", "scale", "transpose")
_WAVE = ("waveform", "harmonic", "phase", "duty")
_FORMS = ("harmonics", "terms", "snapshots")


def read_manifest(path: Path) -> Description:
    """Check a manifest, and open the files it names."""
    top = read_toml(path)
    version = top.number("version", VERSION)
    if version != VERSION:
        raise top.error("version", f"is {version:g}, but this ltpfloq reads version {VERSION}")
    top.allow(_TOP)
    given = set(top.items)
    if given & set(description.SECOND_ORDER) and given & set(description.FIRST_ORDER):
        raise top.error("", "mixes A or E with the second-order M, damping and K")
    if "A" not in given and not {"M", "K"} <= given:
        for role in given & set(description.ROLES):
            if isinstance(top.items[role], dict):
                top.child(role, top.items[role]).allow((*_FORMS, "times", *_MATRIX), _TOP)
        raise top.error("", "needs A, or M and K")
    reader = _Reader(path.parent)
    forms = {role: reader.form(top, role) for role in description.ROLES if role in given}
    names = (top.strings("input_names"), top.strings("output_names"))
    if _MOTIONS in given and "A" in given:
        raise top.error(_MOTIONS, "goes with M and K, not with A")
    motions = reader.plain_matrix(top, _MOTIONS) if _MOTIONS in given else None
    return Description(str(path), forms, _omega(top), *names, rigid_motions=motions)


def _omega(top: TomlTable) -> float | None:
    keys = [key for key in ("period", "omega") if key in top.items]
    if len(keys) > 1:
        raise top.error("", "gives both period and omega: keep one")
    for key in keys:
        if (value := top.number(key, 0.0)) <= 0:
            raise top.error(key, f"must be positive, not {value:g}")
        return value if key == "omega" else 2 * math.pi / value
    return None


def _waveform(term: TomlTable) -> Waveform | None:
    name = term.items.get("waveform")
    name = name.strip().lower() if isinstance(name, str) else name
    allowed = () if not isinstance(name, str) else _WAVE[1 : 4 if name == "square" else 3]
    if isinstance(name, str) and name not in waveforms.NAMES:
        raise term.error("waveform", f"is unknown: {name!r}; {suggestion(name, waveforms.NAMES)}")
    for key in _WAVE[1:]:
        if key in term.items and key not in allowed:
            raise term.error(key, f"needs {'the square' if key == 'duty' else 'a named'} waveform")
    if not isinstance(name, str):
        values = term.numbers("waveform")
        return waveforms.sampled_waveform(values) if values else None
    harmonic, duty = term.number("harmonic", 1), term.number("duty", 0.5)
    if harmonic != int(harmonic) or not 1 <= harmonic <= MAX_HARMONIC:
        raise term.error("harmonic", f"must be a whole number from 1 to {MAX_HARMONIC}")
    if not 0 < duty < 1:
        raise term.error("duty", f"must lie between 0 and 1, not {duty:g}")
    return waveforms.named_waveform(name, int(harmonic), term.number("phase", 0.0), duty)


class _Reader:
    """Reads coefficients, opening each file once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._opened: dict[Path, Variables] = {}

    def form(self, top: TomlTable, role: str) -> Form:
        value = top.items[role]
        if isinstance(value, list) and any(isinstance(item, str | dict) for item in value):
            raise top.error(role, f"is a list: say whether it is {role}.terms or {role}.snapshots")
        table = _as_table(top, role, value)
        table.allow((*_FORMS, "times", *_MATRIX), _TOP)
        kind = next((kind for kind in _FORMS if kind in table.items), None)
        allowed = _MATRIX if kind is None else (kind, "times" if kind == "snapshots" else kind)
        for key in (key for key in table.items if key not in allowed):
            raise table.error(key, f"cannot go with {kind or 'a single matrix'}")
        if kind == "harmonics":
            return self._harmonics(table, role)
        if kind == "snapshots":
            return self._snapshots(table, role)
        if kind is None:
            return description.constant(self._matrix(table, role))
        items = enumerate(table.nonempty_list("terms", limits.MAX_TERMS), 1)
        terms = [_as_table(table, f"terms[{j}]", item) for j, item in items]
        matrices = [self._matrix(term, role, _MATRIX + _WAVE) for term in terms]
        return Terms(matrices, [_waveform(term) for term in terms])

    def plain_matrix(self, top: TomlTable, key: str) -> StoredMatrix:
        return self._matrix(_as_table(top, key, top.items[key]), key)

    def _harmonics(self, table: TomlTable, role: str) -> Form:
        given = table.items["harmonics"]
        if isinstance(given, list):
            given = {str(k): item for k, item in enumerate(given)}
        if not isinstance(given, dict) or not given:
            raise table.error("harmonics", 'must be a table such as { 0 = "A0.mtx", 1 = "A1.mtx" }')
        inner = table.child("harmonics", given)
        for key in given:
            if not re.fullmatch(r"[+-]?[0-9]{1,9}", key) or abs(int(key)) > MAX_HARMONIC:
                hint = "; move it above the first [table]" if key in _TOP else ""
                limit = MAX_HARMONIC
                raise inner.error(key, f"must be a whole number from -{limit} to {limit}{hint}")
        orders = [int(key) for key in given]
        if len(set(orders)) < len(orders):
            raise inner.error("", "gives one harmonic twice")
        matrices = [self._matrix(_as_table(inner, key, item), role) for key, item in given.items()]
        return Harmonics(matrices, orders)

    def _snapshots(self, table: TomlTable, role: str) -> Form:
        given = table.items["snapshots"]
        items = table.nonempty_list("snapshots") if isinstance(given, list) else [given]
        matrices: list[StoredMatrix] = []
        for j, item in enumerate(items, 1):
            matrices += self._matrices(_as_table(table, f"snapshots[{j}]", item), role, _MATRIX)
        where = f"{table.path}: {role}"
        limits.require_at_most(len(matrices), limits.MAX_SNAPSHOTS, f"{where}: the snapshot count")
        times = table.numbers("times")
        return description.snapshots(matrices, None if times is None else np.array(times), where)

    def _matrix(self, table: TomlTable, role: str, keys: tuple[str, ...] = _MATRIX) -> StoredMatrix:
        matrices = self._matrices(table, role, keys)
        if len(matrices) != 1:
            raise table.error("", f"must be one matrix, not {len(matrices)}; use {role}.snapshots")
        return matrices[0]

    def _matrices(self, table: TomlTable, role: str, keys: tuple[str, ...]) -> list[StoredMatrix]:
        table.allow(keys, _TOP)
        if ("file" in table.items) == ("matrix" in table.items):
            raise table.error("", "needs either file or matrix")
        if "matrix" in table.items:
            matrices = [_written_out(table)]
        else:
            matrices = [
                matrix for path in self._files(table) for matrix in self._held(path, table, role)
            ]
        if not matrices:
            raise table.error("", "holds no matrix")
        transpose = table.items.get("transpose", False)
        if not isinstance(transpose, bool):
            raise table.error("transpose", "must be true or false")
        if "scale" in table.items:
            matrices = [matrix.scaled(table.number("scale", 1.0)) for matrix in matrices]
        return [matrix.transposed() for matrix in matrices] if transpose else matrices

    def _files(self, table: TomlTable) -> list[Path]:
        name = table.string("file") or ""
        if not name.strip() or re.search(r"[\x00-\x1f]", name):
            raise table.error("", f"names the file {name!r}; write paths with / between folders")
        # A manifest written on Windows should work on the cluster too.
        for spelling in (name, name.strip().replace("\\", "/")):
            if (self._folder / spelling).exists():
                return [self._folder / spelling]
            if files := matching(spelling, self._folder):
                limits.require_at_most(len(files), limits.MAX_SNAPSHOTS, f"the count of {name}")
                return files
        raise table.error("", f"names {self._folder / name}: no such file")

    def _held(self, path: Path, table: TomlTable, role: str) -> list[StoredMatrix]:
        if path not in self._opened:
            self._opened[path] = open_variables(path, "1")
        variables = self._opened[path]
        name = table.items.get("variable")
        name = str(name) if type(name) is int else table.string("variable")
        variable = find(variables, name or role)
        if name is None and len(variables) == 1:
            (variable,) = variables.values()
        if variable is None:
            raise InputError(
                f"{table.path}: {table.place} needs variable = one of {listing(variables)}, "
                f"since {path} has no {name or role!r}"
            )
        return as_matrices(variable.value, variable.label)


def _as_table(outer: TomlTable, key: str, value: Any) -> TomlTable:
    """A file's name and a list of rows are short for tables with one key."""
    if isinstance(value, dict):
        return outer.child(key, value)
    return outer.child(key, {"file" if isinstance(value, str) else "matrix": value})


def _written_out(table: TomlTable) -> StoredMatrix:
    value = table.items["matrix"]
    rows = value if isinstance(value, list) else [value]
    rows = [row if isinstance(row, list) else [row] for row in rows]
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise table.error("", "must have rows of one length, and not be empty")
    numbers = [[table.as_number("", number) for number in row] for row in rows]
    return as_matrix(np.array(numbers), f"{table.path}: {table.place}")
