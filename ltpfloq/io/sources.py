"""From what the user typed (files, a folder, a stem, a pattern) to files, and to their roles."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ltpfloq.errors import InputError
from ltpfloq.io.formats import Format, file_format
from ltpfloq.io.naming import ORDER, Names
from ltpfloq.modes.storage import checked_path

_EXTENSIONS = r"(\.(mtx|mm|txt|dat|bin|petsc|pbin|npy|npz|mat))?(\.gz)?"
_ROLE = re.compile(
    rf"(?P<stem>|.*?[._-])(?P<role>([ABCDEMK]|damping)({ORDER})?|T|period|omega|times){_EXTENSIONS}",
    re.IGNORECASE,
)
# OpenFAST can also write one file for each module, such as Main.1.ED.lin.
_MODULE_FILE = re.compile(r".*\.\d+\.[A-Za-z]\w*\.lin", re.IGNORECASE)


def as_path(path: Any) -> Path:
    """A path argument as a Path, with ``~`` expanded."""
    name = checked_path("path", path)
    return Path(name).expanduser() if re.match(r"~[/\\]", name) else Path(name)


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted so that ``J2`` precedes ``J10`` and ``t0.25`` precedes ``t0.5``."""

    def key(path: Path) -> list[Any]:
        pieces = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(path))
        return [float(piece) if j % 2 else piece for j, piece in enumerate(pieces)]

    return sorted(paths, key=key)


def matching(pattern: str, folder: Path) -> list[Path]:
    """The files that a pattern matches, but for the side files that PETSc writes."""
    # Path.glob takes no absolute pattern, and lists hidden files.
    found = (folder / name for name in glob.glob(pattern, root_dir=folder))  # noqa: PTH207
    return in_natural_order(path for path in found if path.is_file() and path.suffix != ".info")


def variable_name(path: Path, names: Names) -> str | None:
    """What a file of one matrix is called: as in ``names``, else the role its name ends in."""
    bare = re.sub(_EXTENSIONS + "$", "", path.name, count=1, flags=re.IGNORECASE)
    for name in filter(None, names.values()):
        if name in (path.name, bare, str(path)):
            return name
        if ending := re.search(
            rf"(?:^|[._-])({re.escape(name.removesuffix('*'))}({ORDER})?)$", bare
        ):
            return ending[1]
    match = _ROLE.fullmatch(path.name)
    return match["role"] if match else None


def find_files(paths: list[Path], names: Names) -> list[Path]:
    """The files that the arguments stand for, each once."""
    files = [file for path in paths for file in _files(path, names)]
    return list({file.resolve(): file for file in files}.values())


def _files(path: Path, names: Names) -> list[Path]:
    if path.is_dir():
        inside = matching("*", path)
        manifests = [file for file in inside if file.suffix.lower() == ".toml"]
        found = _system_files(inside, names) if len(manifests) != 1 else manifests
        if len(manifests) > 1 or not found:
            held = ", ".join(file.name for file in (manifests or inside)[:8]) or "no files"
            raise InputError(
                f"the folder {path} holds {held}: name the file of the system, or call "
                "its matrices A, B, C, E"
            )
        return found
    if path.exists():
        return [path]
    beside = matching(glob.escape(path.name.rstrip("._-")) + "[._-]*", path.parent)
    stem = path.name.rstrip("._-")
    exact = [file for file in beside if _has_stem(file, stem, names)]
    found = _system_files(exact, names)
    if not found and re.search(r"[*?\[]", str(path)):
        found = matching(str(path), Path())
    if not found:
        near = f" (there is {beside[0].name})" if beside else ""
        raise InputError(f"cannot read {path}: no such file{near}")
    return found


def _has_stem(path: Path, stem: str, names: Names) -> bool:
    rest = path.name[len(stem) + 1 :]
    if re.fullmatch(r"\d+\.lin", rest, re.IGNORECASE):
        return True
    name = variable_name(path, names)
    return name is not None and (rest.startswith(name) or name.startswith(stem))


def _system_files(files: list[Path], names: Names) -> list[Path]:
    linearisations = [file for file in files if file.suffix.lower() == ".lin"]
    if linearisations:
        return [file for file in linearisations if not _MODULE_FILE.fullmatch(file.name)]
    named = [file for file in files if variable_name(file, names)]
    # solver.c is no output matrix, but a damaged rod.E must not be passed over in silence.
    readable = [file for file in named if _is_readable(file)]
    stems = sorted({_stem(file) for file in readable})
    if len(stems) > 1 and not names:
        raise InputError(
            f"{named[0].parent} holds matrices of several systems, {stems[:5]}: "
            "give the stem of one, or list the files"
        )
    return [file for file in named if not stems or file in readable or _stem(file) in stems]


def _stem(path: Path) -> str:
    match = _ROLE.fullmatch(path.name)
    return match["stem"].rstrip("._-") if match else path.name


def _is_readable(path: Path) -> bool:
    try:
        return file_format(path) is not Format.MANIFEST
    except InputError:
        return False


def passed_over(paths: list[Path], files: list[Path]) -> list[Path]:
    """Matrix files in the given folders whose names show no role."""
    inside = (file for path in paths if path.is_dir() for file in matching("*", path))
    matrices = re.compile(r".*\.(mtx|mm|petsc|pbin)(\.gz)?", re.IGNORECASE)
    used = {file.resolve() for file in files}
    return [file for file in inside if matrices.fullmatch(file.name) and file.resolve() not in used]
