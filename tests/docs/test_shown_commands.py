"""The commands that the manual shows are accepted, and it shows every option."""

import argparse
import re
import shlex
from pathlib import Path

from ltpfloq.cli.main import build_parser, with_negative_values
from ltpfloq.cli.petsc_options import split_petsc_options

ROOT = Path(__file__).resolve().parents[2]
COMMAND = re.compile(r"^ *(?:\$ )?(?:\S*mpiexec -n \d+ |srun )?\S*ltpfloq ([a-z]+ .*)$", re.M)


def test_commands_in_code_blocks_parse():
    pages = "\n".join(p.read_text() for p in [*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
    code = "\n".join(re.findall(r"```(?:text|sh|bash|console)\n(.*?)```", pages, flags=re.DOTALL))
    lines = COMMAND.findall(code.replace("\\\n", " "))
    assert len(lines) > 10
    for line in lines:
        words = shlex.split(re.split(r" [|>]", line)[0], comments=True)
        assert build_parser().parse_args(with_negative_values(split_petsc_options(words)[1])).run


def test_every_option_is_documented():
    page = (ROOT / "docs" / "command-line.md").read_text()
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    options = {
        action.option_strings[-1]
        for parser in commands.choices.values()
        for action in parser._actions
        if action.option_strings
    }
    assert options - set(re.findall(r"--[a-z-]+", page)) == set()
