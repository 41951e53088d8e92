"""Which variable is which coefficient: the naming rule for MATLAB, NumPy and matrix files."""

import math
import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltpfloq.errors import InputError
from ltpfloq.io import limits
from ltpfloq.io.description import (
    FIRST_ORDER,
    PORTS,
    ROLES,
    SECOND_ORDER,
    Description,
    Form,
    Harmonics,
    Terms,
    snapshots,
)
from ltpfloq.io.stored_matrix import as_matrices, as_matrix
from ltpfloq.io.variables import Variable, Variables, find, listing
from ltpfloq.io.waveforms import named_waveform
from ltpfloq.system.waveforms import MAX_HARMONIC

Names = Mapping[str, str | None]
Family = dict[tuple[str, int], Variable]

_SETTINGS = ("period", "omega", "times", "input_names", "output_names")
# After a coefficient's name: 2 is the harmonic 2, m2 or -2 is -2, c2 and s2 are cos and sin.
ORDER = r"_?(m|-|cos|sin|c|s|)_?([0-9]{1,9})"


def suggestion(word: str, choices: tuple[str, ...]) -> str:
    """The end of a message about an unknown word."""
    lowered = {choice.lower(): choice for choice in choices}
    near = get_close_matches(word.strip().lower(), lowered, n=1)
    return f"did you mean {lowered[near[0]]!r}?" if near else f"use {', '.join(choices)}"


def checked_names(names: Any) -> Names:
    """The ``names`` argument, as a mapping from roles to variable names or None."""
    if names is not None and not isinstance(names, Mapping):
        raise InputError(f"names must be a mapping such as {{'A': 'J'}}, not {names!r}")
    for role, name in (names or {}).items():
        if role not in ROLES + _SETTINGS:
            raise InputError(
                f"names: unknown role {role!r}; {suggestion(str(role), ROLES + _SETTINGS)}"
            )
        if name is not None and not isinstance(name, str):
            raise InputError(f"names[{role!r}] must be a variable's name or None, not {name!r}")
    return dict(names or {})


def describe_variables(
    variables: Variables, names: Names, source: str, omega: float | None
) -> Description:
    """Apply the naming rule. ``omega`` is the caller's, if one was given."""
    lookup = _Lookup(variables, names, source)
    if not lookup.has("A") and not lookup.has("K"):
        inside = (_Lookup(item.fields(), names, item.label) for item in variables.values())
        holders = [inner for inner in inside if inner.has("A") or inner.has("K")]
        if len(holders) == 1:
            lookup = _Lookup({**variables, **holders[0].variables}, names, source)
    return lookup.description(omega)


class _Lookup:
    def __init__(self, variables: Variables, names: Names, source: str) -> None:
        self.variables, self._names, self._source = variables, names, source
        self._doubts: list[str] = []
        self._periodic = False
        self._samples_first: bool | None = None
        self._states = 0

    def has(self, role: str) -> bool:
        name = self._names.get(role, role)
        return name is not None and bool(find(self.variables, name) or self._family(name))

    def description(self, omega: float | None) -> Description:
        stated = self._omega(strict=omega is None)
        self._periodic = (omega or stated) is not None
        second_order = "A" not in self._names and (
            any(self._names.get(role) for role in SECOND_ORDER)
            or (not self.has("A") and self.has("K"))
        )
        found = {role: self._form(role) for role in (SECOND_ORDER if second_order else FIRST_ORDER)}
        for role in ("M", "K") if second_order else ("A",):
            if found[role] is None:
                raise InputError(
                    f"{self._source} has no matrix {role}; it holds {listing(self.variables)}. "
                    f"Say which it is with names={{'{role}': ...}}"
                )
        found |= {role: self._form(role) for role in PORTS}
        forms = {role: form for role, form in found.items() if form is not None}
        if second_order:
            self._check_damping(forms)
        elif "E" not in forms and "E" not in self._names:
            self._check_mass()
        channels = [self._named(role) for role in ("input_names", "output_names")]
        inputs, outputs = (variable.texts() if variable else None for variable in channels)
        return Description(self._source, forms, stated, inputs, outputs, self._doubts)

    def _named(self, role: str) -> Variable | None:
        """The variable for a role. One that the caller named must exist."""
        name = self._names.get(role, role)
        if name is None or (role not in self._names and self._is_taken(name)):
            return None
        variable = find(self.variables, name)
        if variable is None and role in self._names and not self._family(name):
            raise InputError(
                f"{self._source} has no variable {name!r} for {role}; "
                f"it holds {listing(self.variables)}"
            )
        return variable

    def _is_taken(self, name: str) -> bool:
        variable = find(self.variables, name)
        taken = (find(self.variables, other) for other in self._names.values() if other)
        return variable is not None and any(other is variable for other in taken)

    def _family(self, stem: str) -> Family:
        """The variables named ``stem`` and an order, by (kind, order)."""
        for flags in (0, re.IGNORECASE):
            pattern = re.compile(re.escape(stem.removesuffix("*")) + ORDER, flags)
            family: Family = {}
            for name, variable in self.variables.items():
                if match := pattern.fullmatch(name):
                    kind, order = match[1].lower()[:1], int(match[2])
                    key = ("", -order) if kind in ("m", "-") else (kind, order)
                    if family.setdefault(key, variable) is not variable:
                        raise InputError(f"{variable.label} and {family[key].label} name one term")
            if family:
                return family
        return {}

    def _form(self, role: str) -> Form | None:
        name = self._names.get(role, role)
        if name is None:
            return None
        variable = self._named(role)
        if variable is not None and role in self._names:
            return self._single(variable, role)
        family = self._family(name)
        # With no period, numbered variables beside a constant system are something else.
        needed = variable is None and (role in ("A", "M", "K") or ("", 0) in family)
        if not family or not (self._periodic or needed or role in self._names):
            if family and variable and role in ("A", "K"):
                self._doubts.append(
                    f"{next(iter(family.values())).label} is ignored, since there is no period; "
                    f"names={{'{role}': '{name}'}} confirms that {name} is the whole coefficient"
                )
            return self._single(variable, role) if variable else None
        if variable is not None:
            raise InputError(
                f"{variable.label} stands beside {next(iter(family.values())).label}: choose with "
                f"names={{'{role}': '{name}'}}, or '{name}*' for the numbered ones"
            )
        return self._series(family, name.removesuffix("*"))

    def _single(self, variable: Variable, role: str) -> Form | None:
        value = variable.value
        if isinstance(value, np.ndarray) and value.ndim == 3:
            if self._samples_first is None:
                self._samples_first = self._has_samples_first(value.shape, role, variable.label)
            value = np.moveaxis(value, 0, 2) if self._samples_first else value
        matrices = as_matrices(value, variable.label)
        if not matrices or 0 in matrices[0].shape:
            return None
        self._states = self._states or matrices[0].shape[0]
        times = self._times(len(matrices)) if len(matrices) > 1 else None
        return snapshots(matrices, times, variable.label)

    def _has_samples_first(self, shape: tuple[int, ...], role: str, label: str) -> bool:
        """NumPy users stack snapshots along the first axis; the shape usually tells."""
        if role in PORTS:
            return role != "D" and self._states not in shape[: 1 if role == "B" else 2]
        if shape[0] == shape[1] == shape[2] > 1 and self._source.lower().endswith(".npz"):
            self._doubts.append(f"{label} is {shape}: its last axis is taken to be the time")
        return shape[0] != shape[1] and shape[1] == shape[2]

    def _series(self, family: Family, stem: str) -> Form:
        if ("", 0) not in family:
            raise InputError(
                f"{next(iter(family.values())).label} would be a harmonic, but there is no mean "
                f"{stem}0. List numbered snapshots in a manifest, or set it aside with names="
            )
        highest = max(abs(order) for _, order in family)
        limits.require_at_most(highest, MAX_HARMONIC, f"{self._source}: the order of {stem}")
        matrices = [as_matrix(variable.value, variable.label) for variable in family.values()]
        self._states = self._states or matrices[0].shape[0]
        if not any(kind for kind, _ in family):
            return Harmonics(matrices, [order for _, order in family], by_name=True)
        if any(order and not kind for kind, order in family):
            raise InputError(
                f"{self._source} mixes harmonics {stem}1 with terms {stem}c1, {stem}s1"
            )
        waves = {"c": "cos", "s": "sin"}
        return Terms(matrices, [named_waveform(waves[w], k) if w else None for w, k in family])

    def _times(self, count: int) -> NDArray[np.float64] | None:
        if variable := self._named("times"):
            if (times := variable.vector()) is None:
                raise InputError(f"{variable.label} must be a vector of real times")
            return times
        for name in () if "times" in self._names else ("t", "time", "T"):
            times = self.variables[name].vector() if name in self.variables else None
            if times is not None and len(times) == count:
                return times
        return None

    def _omega(self, strict: bool) -> float | None:
        """The stated frequency. Unless named, a vector T or omega is some other quantity."""
        roles = [role for role in ("omega", "period") if role in self._names]
        found = [(role, self._named(role)) for role in roles or ("omega", "period")]
        if not roles and not self._is_taken("T"):
            alone = not any(variable for _, variable in found)
            found.append(
                ("period", find(self.variables, "T") if alone else self.variables.get("T"))
            )
        stated = {}
        for role, variable in found:
            values = variable.vector() if variable else None
            if variable is None or (not roles and (values is None or len(values) != 1)):
                continue
            if values is not None and len(values) == 1 and values[0] > 0:
                value = float(values[0])
                stated[variable.label] = value if role == "omega" else 2 * math.pi / value
            elif strict:
                shown = values[0] if values is not None and len(values) == 1 else "not a number"
                raise InputError(f"{variable.label}, the {role}, must be positive, but is {shown}")
        omegas = list(stated.values())
        if strict and omegas and max(omegas) > min(omegas) * (1 + 1e-4):
            raise InputError(
                f"{' and '.join(stated)} give different periods: choose with "
                "names={'period': ...} or names={'omega': ...}"
            )
        return omegas[0] if omegas else None

    def _check_damping(self, forms: dict[str, Form]) -> None:
        """Structural codes call the damping C, D or E, and two of these are ports here."""
        for name in ("C", "D", "E") if "damping" not in {*forms, *self._names} else ():
            if name not in self._names and self._is_square(name):
                raise InputError(
                    f"{self._source}: {name} may be the damping beside M and K. Say so with "
                    f"names={{'damping': '{name}'}}, or give names={{'damping': None}}"
                )

    def _check_mass(self) -> None:
        if self._is_square("M") and not self._is_taken("M"):
            self._doubts.append(
                f"{self._source} has a matrix M of the size of A, which is ignored. If it is the "
                "mass matrix give names={'E': 'M'}; otherwise names={'E': None}"
            )

    def _is_square(self, name: str) -> bool:
        variable = find(self.variables, name) or self._family(name).get(("", 0))
        value = variable.value if variable else None
        value = value[0] if isinstance(value, list) and value else value
        return tuple(getattr(value, "shape", ())[:2]) == (self._states, self._states)
