"""What `modes` and `stability` share: the options of a search, and delivering what it found."""

import argparse
import math
import zipfile
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ltpfloq import plots
from ltpfloq.cli import values
from ltpfloq.cli.console import Console
from ltpfloq.cli.destinations import add_report_options, check_destinations, write_figure
from ltpfloq.cli.sources import add_source_options, built_in, read_source, wrong_kind
from ltpfloq.errors import ConvergenceError, InputError
from ltpfloq.io.paraview import check_geometry, write_paraview
from ltpfloq.io.text import reading
from ltpfloq.modes.result import Modes
from ltpfloq.plots.canvas import pyplot
from ltpfloq.system.ltp_system import LTPSystem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GRID_DIMENSIONS = {"paper": 1, "stirred": 2, "pulsed": 2, "membrane": 2, "stirred3d": 3}


def add_search_options(parser: argparse.ArgumentParser, count: int, also: str = "") -> Any:
    """Add the shared options, and return the group of those that steer the search."""
    add_source_options(parser, also)
    search = parser.add_argument_group("the search")
    size = search.add_mutually_exclusive_group()
    size.add_argument("--count", type=values.count, default=count, help=f"default: {count}")
    size.add_argument("--all", action="store_true", help="every mode, by dense linear algebra")
    search.add_argument("--tol", type=values.fraction, default=1e-8, help="default: 1e-8")
    search.add_argument(
        "--harmonics", type=values.harmonics, default="auto", metavar="N", help="default: auto"
    )
    add_band_option(search)
    results = add_report_options(parser, "the exponents and multipliers")
    results.add_argument("--save", metavar="FILE", help="save the modes and their eigenfunctions")
    results.add_argument("--paraview", metavar="FILE", help="write the mode shapes (.pvd)")
    mesh = results.add_mutually_exclusive_group()
    mesh.add_argument("--grid", type=values.grid, help="for --paraview: lengths such as 100x80")
    mesh.add_argument("--mesh", metavar="FILE", help="or an .npz file with points, and cells")
    return search


def add_band_option(group: Any) -> None:
    group.add_argument(
        "--max-frequency",
        type=values.positive,
        metavar="W",
        help="only frequencies up to W rad/s matter",
    )


def search_and_deliver(
    options: Namespace,
    console: Console,
    search: Callable[[LTPSystem], Modes],
    report: Callable[[Modes], str],
    saved_modes: Callable[[], None] | None = None,
) -> None:
    """If the search fails, the modes that did converge are delivered before the error.

    `saved_modes` is given if a file of modes may stand for the system, and checks the options.
    """
    check_destinations(options, console)
    geometry = _geometry(options, console)
    source = read_source(options, console)
    failure = None
    if isinstance(source, LTPSystem):
        if geometry:
            check_geometry(source, **geometry)
        try:
            modes = search(source)
        except ConvergenceError as error:
            if not error.modes:
                raise
            modes, failure = error.modes, error
    elif isinstance(source, Modes) and saved_modes is not None:
        saved_modes()
        modes = source
    else:
        raise wrong_kind(options.system[0], source, "a system")
    try:
        if options.save:
            modes.save(options.save)
            console.progress(f"wrote {options.save}")
    finally:
        console.say(report(modes))
    if options.plot:
        write_figure(options.plot, partial(_figure, modes), console)
    if options.paraview and len(modes):
        console.progress(f"wrote {write_paraview(options.paraview, modes, **geometry)}")
    if failure is not None:
        raise failure


def _geometry(options: Namespace, console: Console) -> dict[str, Any]:
    if not options.paraview:
        if options.grid or options.mesh:
            raise InputError("--grid and --mesh are for --paraview, which was not given")
        return {}
    if options.mesh:
        with console.team.together(InputError):
            return _read_mesh(Path(options.mesh))
    if options.grid:
        return {"shape": options.grid}
    model = built_in(options, console)
    if model is None:
        raise InputError("--paraview needs the places of the states: give --grid or --mesh")
    return {"shape": (model[1],) * GRID_DIMENSIONS[model[0]]}


def _read_mesh(path: Path) -> dict[str, Any]:
    if not zipfile.is_zipfile(path):
        raise InputError(f"--mesh {path} is missing, or is no .npz file")
    with reading(path, "a mesh"), np.load(path, allow_pickle=False) as archive:
        if "points" not in archive:
            raise InputError(f"--mesh {path} has no 'points'; it holds {', '.join(archive.files)}")
        return {name: archive[name] for name in ("points", "cells", "states") if name in archive}


def _figure(modes: Modes) -> "Figure":
    panels: list[Callable[..., Figure]] = [plots.exponents]
    if modes.omega:
        panels.append(plots.multipliers)
    if any(math.isfinite(step.residual) for step in modes.history):
        panels.append(plots.convergence)
    size = (5 * len(panels), 4.5)
    figure: Figure = pyplot().figure(figsize=size, layout="constrained")
    for j, panel in enumerate(panels):
        panel(modes, ax=figure.add_subplot(1, len(panels), j + 1))
    return figure
