"""`load_system`: from a user's files to a system."""

import logging
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ltpfloq.errors import InputError, warn
from ltpfloq.io import turbine
from ltpfloq.io.description import Description, Snapshots, build
from ltpfloq.io.fast6 import read_fast6
from ltpfloq.io.formats import Format, file_format, open_variables
from ltpfloq.io.manifest import read_manifest
from ltpfloq.io.naming import Names, checked_names, describe_variables
from ltpfloq.io.openfast import read_openfast
from ltpfloq.io.sources import as_path, find_files, passed_over, variable_name
from ltpfloq.io.text import reading
from ltpfloq.io.variables import Variables
from ltpfloq.system.arguments import base_frequency
from ltpfloq.system.ltp_system import LTPSystem
from ltpfloq.system.team import Team

PathLike = str | os.PathLike[str]


def load_system(
    path: PathLike | Iterable[PathLike],
    *,
    names: Mapping[str, str | None] | None = None,
    period: float | None = None,
    omega: float | None = None,
    comm: Any = None,
    engine: str | None = None,
) -> LTPSystem:
    """Read a system from MATLAB, NumPy, Matrix Market, PETSc or FAST files, or a TOML manifest.

    Args:
        path: A file, a folder, a stem or a pattern, or a list of them.
        names: The variable for each role that is not under its usual name, as in ``{"E": "M"}``.
            None leaves a role out.
        period: T, in place of what the files state.
        omega: Or the base frequency.
        comm: The ranks that share the system, all of which must see the files.
        engine: As for `LTPSystem`.
    """
    team = Team.of(comm)
    with team.together(InputError):
        several = isinstance(path, Iterable) and not isinstance(path, str | bytes)
        paths = [as_path(item) for item in (path if several else [path])]  # type: ignore[union-attr]
        if not paths:
            raise InputError("path is an empty list")
        chosen, given = checked_names(names), base_frequency(omega, period) or None
        with reading(paths[0], "a system"):
            description = _describe(find_files(paths, chosen), paths, chosen, given)
        if given is not None:
            _replace_omega(description, given)
    system = build(description, team, engine)
    for doubt in description.doubts:
        warn(doubt)
    roles = ", ".join(description.forms)
    logging.getLogger("ltpfloq").info("read %s from %s", roles, description.source)
    return system


def _replace_omega(description: Description, omega: float) -> None:
    forms = description.forms.values()
    timed = any(isinstance(form, Snapshots) and form.times is not None for form in forms)
    if timed and description.omega:
        if not math.isclose(omega, description.omega, rel_tol=1e-4):
            raise InputError(
                f"{description.source} times its snapshots for the period "
                f"{2 * math.pi / description.omega:g}, so it cannot take {2 * math.pi / omega:g}"
            )
    else:
        description.omega = omega


def _describe(
    files: list[Path], paths: list[Path], names: Names, omega: float | None
) -> Description:
    source = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    formats = [file_format(file) for file in files]
    whole = formats in ([Format.MANIFEST], [Format.FAST_6], [Format.OPENFAST] * len(files))
    if whole and names:
        raise InputError(f"names does not apply to {source}, which names its own matrices")
    if whole and formats[0] is Format.MANIFEST:
        return read_manifest(files[0])
    if whole:
        points = read_fast6(files[0]) if formats[0] is Format.FAST_6 else read_openfast(files)
        return turbine.describe_turbine(points, source)
    variables = _merged(files, names)
    if not names and turbine.is_turbine(variables):
        return turbine.describe_turbine(turbine.turbine_points(variables, source, omega), source)
    description = describe_variables(variables, names, source, omega)
    for file in [] if names else passed_over(paths, files)[:1]:
        description.doubts.append(
            f"{file} is ignored, since its name shows no role. Give it one with names=, "
            "or list the files to read"
        )
    return description


def _merged(files: list[Path], names: Names) -> Variables:
    """The variables of all the files. A lone matrix is named after its file, or else is A."""
    variables: Variables = {}
    for file in files:
        name = variable_name(file, names)
        if (
            len(files) == 1
            and "A" not in names
            and (name or "").upper() not in ("B", "C", "D", "E")
        ):
            name = "A"
        held = open_variables(file, name or file.name)
        if file.name in held and name is None:
            raise InputError(
                f"{file} does not show which matrix it is: end its name in A, B, C, D or E, "
                f"or give names such as {{'A': {file.name!r}}}"
            )
        for key, variable in held.items():
            if variables.setdefault(key, variable) is not variable:
                raise InputError(f"{variable.label} and {variables[key].label} are both {key}")
    return variables
