"""Find the modes of a stirred flow, and compare a modal and a balanced model of it."""

from __future__ import annotations

import argparse
import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import ltpfloq as lf
from ltpfloq import plots
from ltpfloq.cli import sources, values
from ltpfloq.cli.console import Console, aligned
from ltpfloq.cli.destinations import check_writable, write_figure
from ltpfloq.cli.mode_report import mode_table, search_summary
from ltpfloq.errors import InputError
from ltpfloq.modes.result import Modes
from ltpfloq.plots.canvas import pyplot
from ltpfloq.plots.frequency import label
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.system.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODES = 10
HARMONICS = 8
# The full system is solved directly at these, as a check that owes nothing to the estimates.
CHECKED_AT = np.array([0.1, 1.0, 4.0, 6.3])


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--size", type=values.count, default=100, metavar="M", help="an M x M grid; default: 100"
    )
    parser.add_argument(
        "--folder", type=Path, default=Path(), help="where to write; default: the current folder"
    )
    sources.add_engine_options(parser)


def run(options: argparse.Namespace, console: Console) -> None:
    saved, picture = (options.folder / f"ltpfloq-demo.{suffix}" for suffix in ("npz", "png"))
    console.team.on_root(lambda: check_writable("--folder", saved))
    system = lf.models.stirred(options.size, engine=options.engine)
    console.say(
        f"A scalar in a periodically stirred flow, on a {options.size} x {options.size} grid"
    )
    console.say(sources.describe(system))

    modes = lf.dominant_modes(system, count=MODES, solver=options.solver)
    console.say(f"\nThe dominant Floquet modes\n{mode_table(modes)}\n\n{search_summary(modes)}")

    console.progress("building the modal model")
    modal = lf.reduce(system, modes=modes, method="modal", solver=options.solver)
    console.progress("building the balanced model")
    balanced = lf.reduce(system, modal.order, method="balanced", solver=options.solver)
    console.progress(f"solving the full system at {len(CHECKED_AT)} frequencies")
    full = system.phv(1j * CHECKED_AT, HARMONICS, tol=1e-9, solver=options.solver)
    console.say(f"\nTwo reduced models\n{_comparison([modal, balanced], full)}")

    console.team.on_root(lambda: balanced.save(saved))
    console.say(f"\nThe balanced model is in {saved}.")
    if console.team.on_root(_can_draw):
        write_figure(str(picture), lambda: _figure(modes, [modal, balanced], full), console)
        console.say(f"The figure is in {picture}.")
    else:
        console.say("No figure was drawn, since that needs matplotlib: pip install matplotlib")
    words = [*_this_program(), "simulate", str(saved), "--signal", "sine:2", "--until", "20"]
    console.say(f"Next, try: {shlex.join(words)}")


def _this_program() -> list[str]:
    """How to start it again: after `make demo`, the environment is not on the path."""
    script = Path(sys.argv[0])
    if script.name != "ltpfloq":
        return [sys.executable, "-m", "ltpfloq"]
    found = shutil.which("ltpfloq")
    # A relative path was typed, and mpiexec may have put its folder on the path since.
    on_path = found and script.is_absolute() and script.exists() and script.samefile(found)
    return ["ltpfloq" if on_path else str(script)]


def _can_draw() -> bool:
    try:
        pyplot()
    except InputError:
        return False
    return True


def _sizes(phv: Array) -> Array:
    return np.asarray(np.linalg.norm(phv[:, :, 0, 0], axis=1))


def _errors(model: ReducedModel, full: Array) -> Array:
    return _sizes(model.phv(1j * CHECKED_AT, HARMONICS) - full) / float(_sizes(full).max())


def _comparison(models: list[ReducedModel], full: Array) -> str:
    rows = [
        ("", *(model.method for model in models)),
        ("order", *(str(model.order) for model in models)),
        ("exponents that are the system's own", *(str(m.own_exponents.sum()) for m in models)),
        ("relative peak error, estimated", *(f"{m.error_estimate:.1e}" for m in models)),
        (
            f"relative error against {len(CHECKED_AT)} direct solves",
            *(f"{_errors(model, full).max():.1e}" for model in models),
        ),
    ]
    return aligned(rows, left=1)


def _figure(modes: Modes, models: list[ReducedModel], full: Array) -> Figure:
    figure: Figure = pyplot().figure(figsize=(14, 4.8), layout="constrained")
    spectrum, gains, errors = (figure.add_subplot(1, 3, j) for j in (1, 2, 3))
    plots.exponents(modes, ax=spectrum)
    frequencies = np.geomspace(0.03, 30, 200)
    for j, model in enumerate(models):
        style = {"color": f"C{j}", "label": label(model)}
        gains.loglog(frequencies, _sizes(model.phv(1j * frequencies, HARMONICS)), **style)
        errors.loglog(CHECKED_AT, _errors(model, full), "o", **style)
        errors.axhline(model.error_estimate or 0.0, color=f"C{j}", linestyle="--")
    gains.loglog(CHECKED_AT, _sizes(full), "ko", label="full system, solved directly")
    errors.plot([], [], "--", color="0.3", label="estimated peak")
    gains.set(title="Frequency response", ylabel="gain, all harmonics")
    errors.set(title="Error against the full system", ylabel="error / peak gain")
    for ax in (gains, errors):
        ax.set(xlabel="input frequency (rad/s)", xlim=frequencies[[0, -1]])
        ax.grid(color="0.9")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, fontsize="small")
    return figure
