"""The named contents of one or more files, each read when it is first asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ltpfloq.errors import InputError
from ltpfloq.io.stored_matrix import StoredMatrix, as_matrix


@dataclass
class Variable:
    """A value is an array, a sparse or stored matrix, text, a list (cell) or a dict (structure).

    None stands for a value of a kind that is not read, such as a MATLAB object.
    """

    label: str
    load: Callable[[], Any]
    is_structure: bool = False

    @cached_property
    def value(self) -> Any:
        """The contents, read once."""
        return self.load()

    def fields(self) -> dict[str, "Variable"]:
        """The fields of a structure; nothing for any other value."""
        if not self.is_structure or not isinstance(self.value, dict):
            return {}
        return {key: held(f"{self.label}.{key}", item) for key, item in self.value.items()}

    def vector(self) -> NDArray[np.float64] | None:
        """The value as a vector of reals, or None if it is not one."""
        value = self.value
        numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iufc"
        if not (numeric or sp.issparse(value) or isinstance(value, StoredMatrix)):
            return None
        if len(value.shape) > 2 or sum(length > 1 for length in value.shape) > 1:
            return None
        values = as_matrix(value, self.label).read()
        values = values.toarray() if sp.issparse(values) else values
        return None if values.imag.any() else np.asarray(values.real, dtype=float).ravel()

    def texts(self) -> list[str] | None:
        """The value as a list of strings, or None if it is not one."""
        items = self.value if isinstance(self.value, list) else [self.value]
        return [item.strip() for item in items] if all(isinstance(i, str) for i in items) else None


Variables = dict[str, Variable]


def held(label: str, value: Any) -> Variable:
    """A variable whose value is at hand."""
    return Variable(label, lambda: value, isinstance(value, dict))


def label_of(path: Path, name: str) -> str:
    """How messages speak of a variable."""
    return f"{path}: variable {name}"


def find(variables: Variables, name: str) -> Variable | None:
    """The variable of that name, else of that name in another case. ``s.A`` looks into ``s``."""
    if name in variables:
        return variables[name]
    alike = [key for key in variables if key.lower() == name.lower()]
    if len(alike) > 1:
        raise InputError(
            f"{variables[alike[0]].label} and {alike[1]} could both be {name}: choose with names="
        )
    if alike:
        return variables[alike[0]]
    outer, dot, inner = name.partition(".")
    structure = find(variables, outer) if dot else None
    return find(structure.fields(), inner) if structure else None


def listing(variables: Variables) -> str:
    """The names, for a message."""
    names = [name if name.isprintable() else repr(name) for name in variables]
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "") or "nothing"
