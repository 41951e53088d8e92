"""Build a small model of a given order or error, or say beforehand what an order can give."""

from __future__ import annotations

import argparse
import dataclasses
from typing import TYPE_CHECKING, Any

import ltpfloq as lf
from ltpfloq import plots
from ltpfloq.cli import sources, values
from ltpfloq.cli.console import Console, aligned
from ltpfloq.cli.destinations import add_report_options, check_destinations, write_figure
from ltpfloq.cli.mode_search import add_band_option
from ltpfloq.errors import InputError
from ltpfloq.modes.result import Modes
from ltpfloq.reduction.diagnosis import Diagnosis
from ltpfloq.reduction.reduce import METHODS
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.system.ltp_system import LTPSystem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORTED = ("method", "order", "error_estimate", "tail_bound", "exponents", "own_exponents")


def add_options(parser: argparse.ArgumentParser) -> None:
    sources.add_source_options(parser)
    group = parser.add_argument_group("the model")
    size = group.add_mutually_exclusive_group()
    size.add_argument("--order", type=values.count, help="its number of states")
    size.add_argument("--error", type=values.fraction, help="or the relative peak error to meet")
    group.add_argument("--method", choices=METHODS, default="auto", help="default: auto")
    add_band_option(group)
    group.add_argument("--modes", metavar="FILE", help="saved modes to keep exactly")
    group.add_argument(
        "--diagnose", action="store_true", help="say whether modal truncation suits the system"
    )
    results = add_report_options(parser, "the diagnosis if asked for, else the model's Bode plot")
    results.add_argument(
        "-o", "--output", metavar="FILE", help="save the model (.npz), or export it (.mat)"
    )


def run(options: argparse.Namespace, console: Console) -> int:
    """Exit with 1 if the error that was asked for is not met."""
    sized = options.order or options.error or options.modes
    if not sized and (options.output or not options.diagnose):
        raise InputError("give --order, --error or --modes to set the model's size")
    if not sized and options.max_frequency:
        raise InputError("--max-frequency is for a model, and --diagnose alone builds none")
    check_destinations(options, console)
    system = sources.read_system(options, console)
    record: dict[str, Any] = {"n": system.n, "omega": system.omega}
    texts = []
    model = _reduced(system, options, console) if sized else None
    if model is not None:
        record |= {name: getattr(model, name) for name in REPORTED}
        hankel = model.hankel_values
        record["hankel_values"] = None if hankel is None else hankel.max(axis=0)
        texts.append(_model_text(model))
    found = lf.diagnose(system, solver=options.solver) if options.diagnose else None
    if found is not None:
        record["diagnosis"] = {**dataclasses.asdict(found), "modal_suits": found.modal_suits}
        texts.append(str(found))
    console.say(console.json(record) if options.json else "\n\n".join(texts))
    if options.plot:
        write_figure(options.plot, lambda: _figure(system, found, model), console)
    if model is None or options.error is None:
        return 0
    return int(model.unbounded or not (model.error_estimate or 0.0) <= options.error)


def _reduced(system: LTPSystem, options: argparse.Namespace, console: Console) -> ReducedModel:
    modes = lf.load(options.modes, system=system) if options.modes else None
    if modes is not None and not isinstance(modes, Modes):
        raise sources.wrong_kind(options.modes, modes, "a file of modes")
    model: ReducedModel = lf.reduce(
        system,
        options.order,
        error=options.error,
        modes=modes,
        method=options.method,
        solver=options.solver,
        max_frequency=options.max_frequency,
    )
    if options.output:
        write = model.to_mat if options.output.lower().endswith(".mat") else model.save
        console.team.on_root(lambda: write(options.output))
        console.progress(f"wrote {options.output}")
    else:
        console.progress("the model is not saved; --output FILE saves it")
    return model


def _model_text(model: ReducedModel) -> str:
    rows = [("", "Re exponent", "Im exponent", "the system's own")]
    for i, (z, own) in enumerate(zip(model.exponents, model.own_exponents, strict=True)):
        rows.append((str(i + 1), f"{z.real:.9g}", f"{z.imag + 0:.9g}", "yes" if own else "no"))
    lines = [aligned(rows), "", f"A {model.method} model of order {model.order}."]
    if model.unbounded:
        lines.append("Its error is unbounded: the system's response grows with frequency.")
    elif model.error_estimate is not None:
        lines.append(f"Estimated peak error, relative to the peak gain: {model.error_estimate:.2e}")
    if model.tail_bound is not None:
        lines.append(f"Tail bound, from the modes left out: {model.tail_bound:.2e}")
    return "\n".join(lines)


def _figure(system: LTPSystem, found: Diagnosis | None, model: ReducedModel | None) -> Figure:
    if found is not None:
        return plots.diagnosis(found)
    inputs, outputs = sources.channel_names(system)
    return plots.bode(model, title=f"From {inputs[0]} to {outputs[0]}")
