"""PETSc's own options, among the arguments of a command."""

import os
import re
from collections.abc import Sequence

from ltpfloq.engines.petsc.library import petsc_facts
from ltpfloq.errors import InputError

BEGINNINGS = ("-ltp_", "-log_view", "-options_left", "-memory_view")


def split_petsc_options(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """The words that are PETSc's, and the others. An option's value is the word after it."""
    theirs: list[str] = []
    ours: list[str] = []
    wants_value = False
    for word in arguments:
        is_value = wants_value and not re.match(r"--?[A-Za-z]", word)
        wants_value = word.startswith(BEGINNINGS)
        (theirs if wants_value or is_value else ours).append(word)
    return theirs, ours


def start_petsc_with(words: list[str], engine: str | None) -> None:
    """PETSc reads PETSC_OPTIONS as it starts, which is the only time that it heeds -log_view."""
    for word in words:
        if word.startswith(BEGINNINGS) and "=" in word:
            raise InputError(f"PETSc takes a value after a space: {word.replace('=', ' ', 1)}")
    quoted = [f'"{word}"' if " " in word else word for word in words]
    os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *quoted])
    problem = "--engine is scipy" if engine == "scipy" else petsc_facts().problem
    if problem is not None:
        raise InputError(f"{words[0]} is an option of PETSc, but {problem}")
