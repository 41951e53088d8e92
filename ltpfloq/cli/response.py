"""Compute the frequency response of a system or a saved model, harmonic by harmonic."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

import ltpfloq as lf
from ltpfloq import plots
from ltpfloq.cli import sources, values
from ltpfloq.cli.console import Console
from ltpfloq.cli.destinations import (
    add_table_options,
    check_destinations,
    write_figure,
    write_results,
)
from ltpfloq.errors import InputError
from ltpfloq.plots.frequency import distinct_label, frequency_range, label, with_peaks
from ltpfloq.system.arrays import Array
from ltpfloq.system.ltp_system import LTPSystem

POINTS = 100


def add_options(parser: argparse.ArgumentParser) -> None:
    sources.add_source_options(parser, also=", a saved model")
    group = parser.add_argument_group("the frequencies of the input, in rad/s")
    around = "default: around the dominant modes"
    group.add_argument("--from", dest="lowest", type=values.real, metavar="W", help=around)
    group.add_argument("--to", dest="highest", type=values.real, metavar="W", help=around)
    group.add_argument(
        "--points", type=values.points, help=f"default: {POINTS}, and more on sharp peaks"
    )
    group.add_argument("--linear", action="store_true", help="space them evenly, not by ratio")
    group.add_argument(
        "--harmonics",
        type=values.whole,
        metavar="H",
        help="output harmonics -H..H; default: 1, or 0 with no period",
    )
    group = parser.add_argument_group("the channels, by name or by number from 1")
    group.add_argument("--input", metavar="CHANNEL", help="default: all; --plot draws the first")
    group.add_argument("--observe", metavar="CHANNEL", help="the output; likewise")
    add_table_options(parser, "a Bode plot")


def run(options: argparse.Namespace, console: Console) -> None:
    check_destinations(options, console)
    source = sources.read_responder(options, console)
    model = options.compare and sources.read_comparison(options.compare, source, console)
    all_inputs, all_outputs = sources.channel_names(source)
    columns, inputs = _chosen("--input", options.input, all_inputs)
    rows, outputs = _chosen("--observe", options.observe, all_outputs)
    H = int(bool(source.omega)) if options.harmonics is None else options.harmonics
    frequencies = _frequencies(options, model or source, H, console)

    def response(responder: sources.Responder) -> Array:
        solver = {"solver": options.solver} if isinstance(responder, LTPSystem) else {}
        console.progress(f"the response at {len(frequencies)} frequencies")
        points: Any = 1j * frequencies
        return responder.phv(points, H, **solver)[..., rows, columns]

    curves = {label(source): (phv := response(source))}
    record: dict[str, Any] = {
        "frequencies": frequencies,
        "harmonics": np.arange(-H, H + 1),
        "phv": phv,
    }
    record |= {"omega": source.omega or None, "inputs": inputs, "outputs": outputs}
    header = ["frequency", "harmonic", "output", "input", "real", "imag", "magnitude"]
    if model:
        record["phv_model"] = curves[distinct_label(model, curves)] = response(model)
        header += [f"{name} (model)" for name in header[-3:]]

    def lines() -> Iterator[list[Any]]:
        for at in np.ndindex(phv.shape):
            numbers = [x for g in curves.values() for x in (g[at].real, g[at].imag, abs(g[at]))]
            yield [frequencies[at[0]], at[1] - H, outputs[at[2]], inputs[at[3]], *numbers]

    write_results(options, console, record, header, lines())
    if options.plot:
        title = f"From {inputs[0]} to {outputs[0]}"
        write_figure(
            options.plot, lambda: plots.bode(curves, frequencies, harmonics=H, title=title), console
        )


def _chosen(
    option: str, choice: str | None, names: tuple[str, ...]
) -> tuple[slice, tuple[str, ...]]:
    if choice is None:
        return slice(None), names
    index = sources.channel_index(option, choice, names)
    return slice(index, index + 1), (names[index],)


def _frequencies(
    options: argparse.Namespace, source: sources.Responder, H: int, console: Console
) -> Array:
    lowest, highest, omega = options.lowest, options.highest, source.omega or 0.0
    if not isinstance(source, LTPSystem):
        exponents = source.exponents
    elif lowest is None or highest is None:
        console.progress("finding modes to choose the frequencies; --from and --to skip this")
        exponents = lf.dominant_modes(source, count=6, tol=1e-5, solver=options.solver).exponents
    else:
        exponents = np.zeros(0, complex)
    low, high = frequency_range(exponents, omega)
    if highest is None:
        highest = high if lowest is None else max(high, 100 * lowest)
    if lowest is None:
        if highest <= 0:
            raise InputError(f"--to must be positive unless --from is given, found {highest:g}")
        lowest = 0.0 if options.linear else min(low, highest / 100)
    if highest <= lowest:
        raise InputError(f"--to must lie above --from, found {highest:g} and {lowest:g}")
    if lowest <= 0 and not options.linear:
        raise InputError(f"--from must be positive unless --linear is given, found {lowest:g}")
    spaced: Any = np.linspace if options.linear else np.geomspace
    grid = np.asarray(spaced(lowest, highest, options.points or POINTS))
    return grid if options.points or options.linear else with_peaks(grid, exponents, omega, H)
