"""The entry point: read the arguments, run one command, and turn errors into exit codes."""

import argparse
import os
import re
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import NoReturn

import ltpfloq
from ltpfloq.cli import demo, doctor, modes, reduce, response, simulate, stability
from ltpfloq.cli.console import Console
from ltpfloq.cli.petsc_options import split_petsc_options, start_petsc_with
from ltpfloq.cli.spelling import in_terms_of_options
from ltpfloq.engines.selection import launched_ranks
from ltpfloq.errors import InputError, LTPError
from ltpfloq.system.team import Team

COMMANDS = (demo, modes, stability, reduce, simulate, response, doctor)
FAILED, BAD_INPUT, DEFECT, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141
PETSC_HELP = "PETSc options under the prefix -ltp_, and -log_view, are passed on to PETSc."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ltpfloq", description=ltpfloq.__doc__, epilog=PETSC_HELP, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"ltpfloq {ltpfloq.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in COMMANDS:
        name, text = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(
            name, help=text, description=text, epilog=PETSC_HELP, allow_abbrev=False
        )
        module.add_options(command)
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on every rank, and return its exit code."""
    console = Console(Team.of())
    try:
        petsc_options, rest = split_petsc_options(sys.argv[1:] if arguments is None else arguments)
        with redirect_stdout(console.results):
            options = build_parser().parse_args(with_negative_values(rest) or ["--help"])
        with console.reporting(options.quiet):
            if options.run is not doctor.run and launched_ranks() > 1 == console.team.size:
                console.warn("the ranks do not see each other; run 'ltpfloq doctor'")
            if petsc_options:
                start_petsc_with(petsc_options, getattr(options, "engine", None))
                if arguments is None:
                    console.keep_stdout_for_results()
            return options.run(options, console) or 0
    except LTPError as error:
        console.note(f"ltpfloq: error: {in_terms_of_options(str(error))}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), console.results.fileno())
        return _stop_all_ranks(console.team, PIPE_CLOSED)
    except KeyboardInterrupt:
        console.note("ltpfloq: interrupted")
        return _stop_all_ranks(console.team, INTERRUPTED)
    except MemoryError as error:
        print(f"ltpfloq: error: out of memory. {error}", file=sys.stderr, flush=True)
        return _stop_all_ranks(console.team, FAILED)
    except Exception:
        traceback.print_exc()
        print("ltpfloq: this is a defect of ltpfloq; please report it", file=sys.stderr, flush=True)
        return _stop_all_ranks(console.team, DEFECT)


def with_negative_values(arguments: list[str]) -> list[str]:
    """Join `--shift -1e-3+2j` into one word; argparse would take the value for an option."""
    joined: list[str] = []
    for word in arguments:
        if joined and re.fullmatch(r"--[a-z-]*[a-z]", joined[-1]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _stop_all_ranks(team: Team, code: int) -> int:
    """The other ranks know nothing of this failure, and would wait for this one for ever."""
    if team.size > 1:
        team.comm.Abort(code)
    return code
