"""Say whether a system is stable, from its rightmost Floquet modes. Needs no B or C."""

import argparse

import numpy as np

import ltpfloq as lf
from ltpfloq.cli.console import Console
from ltpfloq.cli.mode_report import band_of, mode_record, mode_table, search_summary
from ltpfloq.cli.mode_search import add_search_options, search_and_deliver
from ltpfloq.errors import InputError
from ltpfloq.modes.result import UNSTABLE, Modes
from ltpfloq.system.ltp_system import LTPSystem

UNDECIDED = "undecided"
METHODS = ("auto", "dense", "projection", "period-map", "cayley")


def add_options(parser: argparse.ArgumentParser) -> None:
    search = add_search_options(parser, count=6)
    search.add_argument("--method", choices=METHODS, default="auto", help="default: auto")


def run(options: argparse.Namespace, console: Console) -> None:
    if options.all and (options.solver or options.max_frequency or options.method != "auto"):
        raise InputError("--all takes no --solver, --method or --max-frequency")
    steering = {name: getattr(options, name) for name in ("solver", "method", "max_frequency")}
    shared = {"tol": options.tol, "harmonics": options.harmonics}
    finished: list[Modes] = []

    def search(system: LTPSystem) -> Modes:
        if options.all:
            # Without ports, the dense modes come rightmost first.
            modes = lf.all_modes(LTPSystem._of(system._core.with_ports(None, None)), **shared)
        else:
            modes = lf.rightmost_modes(system, count=options.count, **steering, **shared)
        finished.append(modes)
        return modes

    def report(modes: Modes) -> str:
        # One unstable mode settles it. Any other verdict needs a search that ran to its end.
        verdict = modes.verdict if finished or modes.verdict == UNSTABLE else UNDECIDED
        if options.json:
            return console.json({"verdict": verdict, **mode_record(modes)})
        return f"{mode_table(modes)}\n\n{search_summary(modes)}\n{_verdict_line(modes, verdict)}"

    search_and_deliver(options, console, search, report)


def _verdict_line(modes: Modes, verdict: str) -> str:
    band = "" if verdict == UNSTABLE else band_of(modes)
    if not len(modes):
        where = " there" if band else ""
        return f"Verdict: {verdict}{band}. The system has no finite exponent{where}."
    worst = np.argmax(modes.exponents.real)
    doubt = "" if modes.complete or verdict == UNSTABLE else " A mode further right may be missing."
    return (
        f"Verdict: {verdict}{band}. The largest real part is {modes.exponents[worst].real:.6g} "
        f"+/- {modes.errors[worst]:.0e}.{doubt}"
    )
