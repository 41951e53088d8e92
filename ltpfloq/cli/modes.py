"""Find the Floquet modes that dominate the response."""

import argparse

import ltpfloq as lf
from ltpfloq.cli import values
from ltpfloq.cli.console import Console
from ltpfloq.cli.mode_report import mode_record, mode_table, search_summary
from ltpfloq.cli.mode_search import add_search_options, search_and_deliver
from ltpfloq.errors import InputError
from ltpfloq.modes.request import MEASURES
from ltpfloq.modes.result import Modes
from ltpfloq.system.ltp_system import LTPSystem

STEERING = (
    *("count", "all", "tol", "harmonics", "dominance", "method"),
    *("shift", "solver", "max_iterations", "checkpoint", "max_frequency"),
)


def add_options(parser: argparse.ArgumentParser) -> None:
    search = add_search_options(parser, count=10, also=", saved modes")
    search.add_argument("--dominance", choices=MEASURES, default="energy", help="default: energy")
    search.add_argument(
        "--method",
        default="auto",
        help="auto, dense, projection, sadpa or dpa; with --all: auto, hill or monodromy",
    )
    search.add_argument(
        "--shift", action="append", type=values.shift, help="where to start; may be repeated"
    )
    search.add_argument("--max-iterations", type=values.count, metavar="N", help="then give up")
    search.add_argument(
        "--checkpoint", metavar="FILE", help="keep modes here as they converge, and resume from it"
    )


def run(options: argparse.Namespace, console: Console) -> None:
    shared = {name: getattr(options, name) for name in ("tol", "harmonics", "dominance", "method")}
    iterative = {
        "shifts": options.shift,
        "solver": options.solver,
        "max_iterations": options.max_iterations,
        "checkpoint": options.checkpoint,
        "max_frequency": options.max_frequency,
    }
    if options.all and any(iterative.values()):
        raise InputError(
            "--all takes no --shift, --solver, --max-iterations, --checkpoint or --max-frequency"
        )

    def search(system: LTPSystem) -> Modes:
        if options.all:
            return lf.all_modes(system, **shared)
        return lf.dominant_modes(system, count=options.count, **shared, **iterative)

    def report(modes: Modes) -> str:
        if options.json:
            return console.json(mode_record(modes))
        return f"{mode_table(modes)}\n\n{search_summary(modes)}"

    def refuse_a_search() -> None:
        plain = argparse.ArgumentParser()
        add_options(plain)
        for name in STEERING:
            if getattr(options, name) != plain.get_default(name):
                raise InputError(
                    f"--{name.replace('_', '-')} steers a search, but {options.system[0]} holds "
                    "saved modes; to find more, name the system and give the file as --checkpoint"
                )

    search_and_deliver(options, console, search, report, saved_modes=refuse_a_search)
