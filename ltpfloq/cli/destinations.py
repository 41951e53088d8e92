"""The files that a command writes: checked before the work, and written by rank 0 after it."""

import argparse
import io
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ltpfloq.archive import write_atomically
from ltpfloq.cli.console import Console
from ltpfloq.errors import InputError
from ltpfloq.io.tables import write_table
from ltpfloq.plots.canvas import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WRITTEN = ("output", "save", "checkpoint", "paraview", "plot")
READ = ("modes", "compare", "signal", "mesh")
PICTURES = (".png", ".pdf", ".svg")


def add_report_options(parser: argparse.ArgumentParser, picture: str) -> Any:
    """Add --json and --plot, and return their group."""
    group = parser.add_argument_group("results")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument("--plot", metavar="FILE", help=f"draw {picture} ({', '.join(PICTURES)})")
    return group


def add_table_options(parser: argparse.ArgumentParser, picture: str) -> None:
    group = add_report_options(parser, picture)
    group.add_argument(
        "-o", "--output", metavar="FILE", help="write to this file: JSON if it is .json, else CSV"
    )
    group.add_argument("--compare", metavar="MODEL", help="add a saved model's response")


def check_destinations(options: Namespace, console: Console) -> None:
    """Refuse now what would fail after a long run, or would replace one of the inputs."""

    def check() -> None:
        given = {name: path for name, path in vars(options).items() if path is not None}
        inputs = [*given.get("system", []), *(given[name] for name in READ if name in given)]
        taken = {os.path.realpath(path): "an input" for path in inputs}
        for name in WRITTEN:
            if name in given:
                check_writable(f"--{name}", Path(given[name]))
                if (place := os.path.realpath(given[name])) in taken:
                    raise InputError(f"--{name} {given[name]} would overwrite {taken[place]}")
                taken[place] = f"the file of --{name}"
        if "plot" in given:
            if Path(given["plot"]).suffix.lower() not in PICTURES:
                raise InputError(f"--plot must end in {', '.join(PICTURES)}; found {given['plot']}")
            pyplot()

    console.team.on_root(check)


def check_writable(option: str, path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{option} must name an ordinary file; found {path}")
        if not path.parent.is_dir():
            raise InputError(f"{option} {path}: there is no folder {path.parent}")
    except OSError as error:
        raise InputError(f"{option} {path}: {error.strerror}") from None
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{option} {path}: the folder {path.parent} is not writable")


def write_figure(path: str, draw: Callable[[], "Figure"], console: Console) -> None:
    """`draw` runs on rank 0 alone, so it must call nothing collective."""

    def write() -> None:
        pyplot().switch_backend("agg")
        figure = draw()
        try:
            with write_atomically(path) as temporary:
                figure.savefig(temporary, dpi=130, format=Path(path).suffix[1:].lower())
        finally:
            pyplot().close(figure)

    console.team.on_root(write)
    console.progress(f"wrote {path}")


def write_results(
    options: Namespace,
    console: Console,
    record: Mapping[str, Any],
    header: Sequence[str],
    rows: Iterable[Iterable[Any]],
) -> None:
    """The record as JSON or the rows as CSV, to `--output` or to standard output."""
    path = options.output
    as_json = options.json or (path or "").lower().endswith(".json")

    def write() -> None:
        if as_json:
            with write_atomically(path) as temporary:
                temporary.write_text(console.json(record) + "\n")
        else:
            write_table(path, header, rows)

    if path is not None:
        console.team.on_root(write)
        console.progress(f"wrote {path}")
    elif as_json:
        console.say(console.json(record))
    else:
        write_table(text := io.StringIO(), header, rows)
        console.say(text.getvalue().removesuffix("\n"))
