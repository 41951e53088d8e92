"""What a command works on: a user's files, a built-in model or a saved result."""

import argparse
import os
import textwrap
from argparse import Namespace
from collections.abc import Callable

from ltpfloq import models
from ltpfloq.cli import values
from ltpfloq.cli.console import Console, counted
from ltpfloq.engines.choice import solver_names
from ltpfloq.engines.selection import ENGINES, select_engine
from ltpfloq.errors import InputError
from ltpfloq.io.load import is_saved, load
from ltpfloq.io.load_system import load_system
from ltpfloq.modes.result import Modes
from ltpfloq.reduction.reduced_model import ReducedModel
from ltpfloq.system.ltp_system import LTPSystem

Responder = LTPSystem | ReducedModel
BUILT_IN: dict[str, Callable[..., LTPSystem]] = {
    name: getattr(models, name) for name in models.__all__
}
MODELS_HELP = f"a built-in model as NAME:SIZE, such as stirred:100 ({', '.join(BUILT_IN)})"


def add_source_options(
    parser: argparse.ArgumentParser, also: str = "", solver: bool = True
) -> None:
    parser.add_argument(
        "system", nargs="+", metavar="SYSTEM", help=f"the system's files{also}, or {MODELS_HELP}"
    )
    group = parser.add_argument_group("reading the system")
    group.add_argument(
        "--name",
        action="append",
        default=[],
        type=values.renaming,
        metavar="ROLE=VARIABLE",
        help="take a matrix from another variable, as in E=M; E= leaves it out; may be repeated",
    )
    timing = group.add_mutually_exclusive_group()
    timing.add_argument("--period", type=values.positive, help="the period, if no file states it")
    timing.add_argument("--omega", type=values.positive, help="or the base frequency, in rad/s")
    add_engine_options(parser, solver)


def add_engine_options(parser: argparse.ArgumentParser, solver: bool = True) -> None:
    group = parser.add_argument_group("linear algebra")
    group.add_argument("--engine", choices=ENGINES, help="default: petsc, if it is installed")
    if solver:
        group.add_argument("--solver", metavar="NAME", help=", ".join(solver_names()))


def built_in(options: Namespace, console: Console) -> tuple[str, int] | None:
    """The name and size of the built-in model that was asked for. A file of that name wins."""
    word, *others = options.system
    name, _, size = word.partition(":")
    if others or console.team.on_root(lambda: os.path.lexists(word)):
        return None
    if name not in BUILT_IN:
        if size.isdecimal():
            raise InputError(f"{word} is neither a file nor {MODELS_HELP}")
        return None
    if not size.isdecimal() or len(size) > 18:
        raise InputError(f"the model {name} needs a size, as in {name}:100; found {word!r}")
    return name, int(size)


def read_source(options: Namespace, console: Console) -> Responder | Modes:
    """Whatever the positional arguments name."""
    first, model = options.system[0], built_in(options, console)
    saved = len(options.system) == 1 and console.team.on_root(lambda: is_saved(first))
    if (model or saved) and (options.name or options.period or options.omega):
        raise InputError(f"--name, --period and --omega are for a system's files, not for {first}")
    if saved:
        return load(first, comm=console.team)
    if model:
        system = BUILT_IN[model[0]](model[1], engine=options.engine)
    else:
        system = load_system(
            options.system,
            names={role: variable or None for role, _, variable in options.name},
            period=options.period,
            omega=options.omega,
            engine=options.engine,
        )
    console.progress(describe(system))
    return system


def read_system(options: Namespace, console: Console) -> LTPSystem:
    source = read_source(options, console)
    if not isinstance(source, LTPSystem):
        raise wrong_kind(options.system[0], source, "a system")
    return source


def read_responder(options: Namespace, console: Console) -> Responder:
    source = read_source(options, console)
    if isinstance(source, Modes):
        raise wrong_kind(options.system[0], source, "a system or a reduced model")
    if isinstance(source, LTPSystem):
        source._core.require_ports("a response")
    return source


def read_comparison(path: str, source: Responder, console: Console) -> ReducedModel:
    """The saved model of `--compare`, which must fit the source."""
    model = load(path, comm=console.team)
    if not isinstance(model, ReducedModel):
        raise wrong_kind(path, model, "a reduced model")
    ours, theirs = (f"{x.inputs} inputs and {x.outputs} outputs" for x in (source, model))
    if ours != theirs:
        raise InputError(f"--compare {path} has {theirs}, but the system has {ours}")
    for names, others in zip(channel_names(source), channel_names(model), strict=True):
        if names != others and sorted(names) == sorted(others):
            raise InputError(f"--compare {path} has the system's channels in another order")
    omega = source.omega or 0.0
    if omega and model.omega and abs(model.omega - omega) > 1e-9 * omega:
        raise InputError(f"--compare {path} has omega = {model.omega:g}, the system {omega:g}")
    return model


def wrong_kind(path: str, found: Responder | Modes, wanted: str) -> InputError:
    kind = "saved modes" if isinstance(found, Modes) else "a reduced model"
    return InputError(f"{path} holds {kind}, and {wanted} is needed here")


def describe(system: LTPSystem) -> str:
    """Its sizes, and what will work on it."""
    timing = f"period {system.period:.6g}" if system.period else "constant"
    return (
        f"n = {system.n:,}, {counted(system.inputs, 'input')}, "
        f"{counted(system.outputs, 'output')}, {timing}; "
        f"{select_engine(system._core).name} engine, {counted(system._core.team.size, 'rank')}"
    )


def channel_names(source: Responder) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the inputs, and of the outputs."""
    return (
        getattr(source, "input_names", None) or tuple(f"u{i + 1}" for i in range(source.inputs)),
        getattr(source, "output_names", None) or tuple(f"y{i + 1}" for i in range(source.outputs)),
    )


def find_channel(choice: str, names: tuple[str, ...]) -> int | None:
    """The one channel of this name; its case counts only where it tells two apart."""
    for form in (str, str.casefold):
        found = [index for index, name in enumerate(names) if form(name) == form(choice)]
        if len(found) == 1:
            return found[0]
    return None


def channel_index(option: str, choice: str, names: tuple[str, ...]) -> int:
    """The position of a channel given by its name, or by its number from 1."""
    if (index := find_channel(choice, names)) is not None:
        return index
    if choice in map(str, range(1, len(names) + 1)):
        return int(choice) - 1
    raise InputError(
        f"{option} must be a number from 1 to {len(names)}, or one of "
        f"{textwrap.shorten(', '.join(names), 120)}; found {choice!r}"
    )
