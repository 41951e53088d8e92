"""Simulate a system or a saved model from rest."""

import argparse
import os
from collections.abc import Callable
from typing import Any

import numpy as np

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
from ltpfloq.io.signals import Signal, read_signal
from ltpfloq.plots.frequency import distinct_label, label
from ltpfloq.system.arrays import Array

POINTS = 201
# Each takes the times, the last of them, and its parameter.
WAVEFORMS: dict[str, Callable[[Any, float, float], Any]] = {
    "sine": lambda t, end, rate: np.sin(rate * t),
    "chirp": lambda t, end, rate: np.sin(rate * t**2 / (2 * end)),
    "decay": lambda t, end, rate: np.exp(-rate * t),
}
SIGNALS_HELP = "step, sine:W, chirp:W (from 0 to W rad/s), decay:RATE, or a CSV file"


def add_options(parser: argparse.ArgumentParser) -> None:
    sources.add_source_options(parser, also=", a saved model", solver=False)
    group = parser.add_argument_group("the input")
    group.add_argument("--signal", default="step", help=f"{SIGNALS_HELP}; default: step")
    group.add_argument("--input", metavar="CHANNEL", help="the input it drives; default: the first")
    group.add_argument("--until", type=values.positive, metavar="T", help="the last time")
    group.add_argument(
        "--points", type=values.points, help=f"output times; default: {POINTS}, or the file's"
    )
    group.add_argument("--tol", type=values.fraction, default=1e-8, help="default: 1e-8")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="of the CSV file")
    group.add_argument("--encoding", help="of the CSV file, if it is not Unicode")
    add_table_options(parser, "the outputs")


def run(options: argparse.Namespace, console: Console) -> None:
    check_destinations(options, console)
    source = sources.read_responder(options, console)
    inputs, outputs = sources.channel_names(source)
    model = options.compare and sources.read_comparison(options.compare, source, console)
    u, steps, times = _input(options, inputs, console)
    shown = np.searchsorted(steps, times)
    console.progress(f"simulating from t = {times[0]:g} to {times[-1]:g}")
    y = source.simulate(u, steps, tol=options.tol)[shown]
    record: dict[str, Any] = {"t": times, "outputs": outputs, "y": y}
    columns = _columns(outputs, y)
    curves = {label(source): y}
    if model:
        record["y_model"] = y_model = model.simulate(u, steps, tol=options.tol)[shown]
        columns += _columns(tuple(f"{name} (model)" for name in outputs), y_model)
        curves[distinct_label(model, curves)] = y_model
        console.progress(f"the largest difference is {abs(y - y_model).max():.2e}")
    header, numbers = zip(("t", times), *columns, strict=True)
    write_results(options, console, record, header, np.column_stack(numbers))
    if options.plot:
        write_figure(options.plot, lambda: plots.time_response(times, curves, outputs), console)


def _columns(names: tuple[str, ...], y: Array) -> list[tuple[str, Array]]:
    parts = [("Re ", y.real), ("Im ", y.imag)] if np.iscomplexobj(y) else [("", y)]
    return [(word + name, part[:, j]) for j, name in enumerate(names) for word, part in parts]


def _input(
    options: argparse.Namespace, inputs: tuple[str, ...], console: Console
) -> tuple[Any, Array, Array]:
    """The input, the times to simulate at, and those of them to report."""
    kind, _, parameter = options.signal.partition(":")
    is_file = console.team.on_root(lambda: os.path.lexists(options.signal))
    if is_file:
        signal = read_signal(options.signal, decimal=options.decimal, encoding=options.encoding)
        times = _times_within(signal, options)
        # The file's own times stay among the steps, so that no corner of the signal is cut.
        steps = np.union1d(times, signal.times[signal.times < times[-1]])
        return signal(steps) @ _wiring(signal, options, inputs, console), steps, times
    if options.signal != "step" and kind not in WAVEFORMS:
        raise InputError(f"--signal must be {SIGNALS_HELP}; there is no file {options.signal!r}")
    if options.decimal or options.encoding:
        raise InputError(f"--decimal and --encoding are for a CSV file, not for {options.signal}")
    if options.until is None:
        raise InputError(f"--signal {kind} needs --until, the last time")
    times = np.linspace(0, options.until, options.points or POINTS)
    if kind == "step":
        return np.tile(_one_port(options, inputs, console), (len(times), 1)), times, times
    try:
        rate = values.positive(parameter)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--signal {kind} needs a rate, as in {kind}:2, which {error}") from None
    port = _one_port(options, inputs, console)
    return lambda t: port * WAVEFORMS[kind](t, options.until, rate), times, times


def _times_within(signal: Signal, options: argparse.Namespace) -> Array:
    first, last = signal.times[[0, -1]]
    end = last if options.until is None else options.until
    if not first < end <= last:
        raise InputError(f"--until is {end:g}, but {options.signal} covers {first:g} to {last:g}")
    if options.points:
        return np.linspace(first, end, options.points)
    return np.append(signal.times[signal.times < end], end)


def _one_port(options: argparse.Namespace, inputs: tuple[str, ...], console: Console) -> Array:
    index = 0 if options.input is None else sources.channel_index("--input", options.input, inputs)
    if options.input is None and len(inputs) > 1:
        console.note(f"note: only the input {inputs[0]} is driven; --input chooses another")
    return np.asarray(np.eye(len(inputs))[index])


def _wiring(
    signal: Signal, options: argparse.Namespace, inputs: tuple[str, ...], console: Console
) -> Array:
    """Which input each column of the file drives: by its name if it can, else by its place."""
    count, names = signal.values.shape[1], signal.names or ()
    if options.input is not None and count > 1:
        raise InputError(f"--input is for one channel, but {options.signal} has {count}")
    named = [sources.find_channel(name, inputs) for name in names]
    known = sorted({index for index in named if index is not None})
    if options.input is None and len(known) == count:
        if idle := [name for index, name in enumerate(inputs) if index not in known]:
            console.note(f"note: {options.signal} has no column for {', '.join(idle)}, left at 0")
        return np.asarray(np.eye(len(inputs))[np.array(named)])
    if count == 1:
        return _one_port(options, inputs, console)[None]
    if count != len(inputs):
        raise InputError(f"{options.signal} has {count} channels for {len(inputs)} inputs")
    for place, index in enumerate(named):
        if index not in (None, place):
            raise InputError(
                f"{options.signal} has {names[place]} in the place of {inputs[place]}: name every "
                f"column after an input ({', '.join(inputs)}), or none"
            )
    if names:
        pairs = (f"{name} drives {place}" for name, place in zip(names, inputs, strict=True))
        console.warn(f"the columns of {options.signal} are taken in order: {', '.join(pairs)}")
    return np.eye(count)
