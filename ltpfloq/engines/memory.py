"""The memory budget: what a rank may still take, and clear errors when that is too little."""

from __future__ import annotations

import math
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from ltpfloq.errors import InputError, MemoryLimitError, is_out_of_memory

if TYPE_CHECKING:
    from ltpfloq.system.team import Team

VARIABLE = "LTPFLOQ_MEMORY"
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_NEGLIGIBLE = 1 << 20  # bytes that take less time to fill than the budget takes to read
_neighbours: WeakKeyDictionary[Team, int] = WeakKeyDictionary()


def available_memory(team: Team) -> float:
    """The bytes that each rank may still take; infinite if nothing is known. Collective."""
    sharing = _ranks_on_node(team)
    with team.together():
        here = _available_here(sharing)
    return float(team.min(here))


def require_memory(team: Team, nbytes: float, what: str, advice: str) -> None:
    """Raise on all ranks unless each can take its `nbytes` more. Collective.

    `what` is a noun phrase, such as "a basis of 400 vectors", and `advice` a clause.
    """
    needed = float(team.max(float(nbytes)))
    if needed > _NEGLIGIBLE and needed > (available := available_memory(team)):
        raise too_large(team, needed, available, what, advice)


def too_large(
    team: Team, needed: float, available: float, what: str, advice: str
) -> MemoryLimitError:
    """The error for something that needs more bytes a rank than are available."""
    each = " a rank" if team.size > 1 else ""
    source = f" under {VARIABLE}" if os.environ.get(VARIABLE) else ""
    return MemoryLimitError(
        f"{what} would take about {_in_units(needed)} of memory{each}, and "
        f"{_in_units(available)} is left{source}; {advice}"
    )


@contextmanager
def memory_errors(what: str, advice: str) -> Iterator[None]:
    """Turn a library's lack of memory in the body into an error that says what to try."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        cause = str(error).strip().rpartition("\n")[-1] or type(error).__name__
        raise MemoryLimitError(
            f"there was not enough memory for {what} ({cause}); {advice}",
            getattr(error, "modes", None),
        ) from None


def _in_units(nbytes: float) -> str:
    return f"{nbytes / 2**30:.1f} GB" if nbytes >= 2**30 else f"{nbytes / 2**20:.0f} MB"


def _ranks_on_node(team: Team) -> int:
    if team not in _neighbours:
        _neighbours[team] = team.allgather(socket.gethostname()).count(socket.gethostname())
    return _neighbours[team]


def _available_here(sharing: int) -> float:
    def own(name: str) -> float:
        return 1024 * _number(_PROC / "self/status", name, 0.0)

    if text := os.environ.get(VARIABLE):
        return max(_bytes_of(text) - own("VmRSS"), 0.0)
    physical = 1024 * _number(_PROC / "meminfo", "MemAvailable", math.inf)
    addresses = _number(_PROC / "self/limits", "Max address space", math.inf) - own("VmSize")
    return max(min(physical / sharing, _left_in_cgroups() / sharing, addresses), 0.0)


def _bytes_of(text: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([KMGT])i?B?\s*", text, re.IGNORECASE)
    if match is None:
        raise InputError(f"{VARIABLE} must be a size such as 8G or 500M, found {text!r}")
    return float(match[1]) * 1024.0 ** (1 + "KMGT".index(match[2].upper()))


def _left_in_cgroups() -> float:
    """The least that this process's control group, or one above it, has left."""
    left = math.inf
    for controllers, path in re.findall(r"^\d+:(.*?):/(.*)$", _text(_PROC / "self/cgroup"), re.M):
        if not controllers:
            root, limit, used = _CGROUPS, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, limit, used = _CGROUPS / "memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        for group in (root / part for part in (path, *Path(path).parents)):
            # Cached files do not count, since the kernel gives them up.
            taken = _number(group / "memory.stat", used, 0.0)
            left = min(left, _number(group / limit, "", math.inf) - taken)
    return left


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:  # not Linux, or no such limit
        return ""


def _number(path: Path, name: str, default: float) -> float:
    """The number that follows `name` at the start of a line of one of the kernel's files."""
    match = re.search(rf"^{name}:?[ \t]*(\d+)", _text(path), re.MULTILINE)
    return default if match is None else float(match[1])
