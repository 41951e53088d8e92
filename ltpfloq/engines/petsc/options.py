"""Options for one object's set-up, which leave PETSc's global database as it was."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ltpfloq.engines.backend import Options
from ltpfloq.errors import InputError

PREFIX = "ltp_"
FALLBACK_PREFIX = "ltp_fallback_"
SOLVER_OPTIONS = ("ksp_", "pc_", "sub_", "mg_", "mat_")
_UNKNOWN_TYPE = 86  # PETSC_ERR_ARG_UNKNOWN_TYPE


def given(options: Options, starts: tuple[str, ...]) -> bool:
    """Is an option with one of these beginnings among `options`, or on the command line?"""
    names = [*options, *PETSc.Options(PREFIX).getAll()]
    return any(name.removeprefix(PREFIX).startswith(starts) for name in names)


def users_value(options: Options, name: str) -> str | None:
    """An option's value, from `options` or else from the command line."""
    return str(options.get(name) or PETSc.Options(PREFIX).getString(name, "")) or None


@contextmanager
def options_in_force(options: Options | None, defaults: Options) -> Iterator[str]:
    """Give the prefix under which `options` beat the command line, and that beats `defaults`."""
    prefix = FALLBACK_PREFIX if options is None else PREFIX
    database = PETSc.Options(prefix)
    unset = {name: value for name, value in defaults.items() if not database.hasName(name)}
    ours = {**unset, **(options or {})}
    before = {name: database.getString(name, "") for name in ours if database.hasName(name)}
    for name, value in ours.items():
        database.setValue(name, value)
    try:
        yield prefix
    finally:
        for name in ours:
            database.delValue(name)
        for name, value in before.items():
            database.setValue(name, value or None)


def read_options(thing: Any, prefix: str) -> None:
    """Configure a PETSc object, and make a mistake in the options the user's error."""
    thing.setOptionsPrefix(prefix)
    try:
        thing.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"PETSc refuses an option of solver: {last_line(error)}") from None


def refuse_unknown_type(error: Any) -> None:
    """Some options are only read during set-up; a misspelt one is no numerical failure."""
    if error.ierr == _UNKNOWN_TYPE:
        raise InputError(f"PETSc refuses an option of solver: {last_line(error)}") from None


def last_line(error: Exception) -> str:
    """The cause, without PETSc's traceback."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
