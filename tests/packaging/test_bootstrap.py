"""The set-up script picks the first lane that works, works once, and spares what is not its own."""

import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def bootstrap(monkeypatch):
    """The script, with an environment that is only a link to this Python, and pip left out."""
    monkeypatch.syspath_prepend(ROOT / "ci")
    module = import_module("bootstrap")
    commands = []

    def run(*command):
        commands.append(" ".join(map(str, command)))
        if command[0] == "broken":
            raise subprocess.CalledProcessError(1, command, output="no venv module")
        if command[1:3] == ("-m", "venv"):
            (command[3] / "lib/python3.11/site-packages").mkdir(parents=True)
            (command[3] / "bin").mkdir()
            (command[3] / "bin/python").symlink_to(sys.executable)

    def set_up(venv, *arguments, **pythons):
        finders = {
            name: lambda name=name: (
                module.Lane(name, "", pythons[name], "/usr/bin/env") if name in pythons else None
            )
            for name in module.FINDERS
        }
        monkeypatch.setattr(module, "FINDERS", finders)
        monkeypatch.setattr(sys, "argv", ["bootstrap", "--venv", str(venv), *arguments])
        commands.clear()
        module.main()
        return json.loads((venv / module.RECORD).read_text())["lane"]["name"], list(commands)

    monkeypatch.setattr(module, "run", run)
    return set_up


def test_a_lane_that_fails_gives_way_to_the_next(bootstrap, tmp_path, capsys):
    lane, _ = bootstrap(tmp_path / "v", wheel="broken", debian="python", scipy="python")
    assert lane == "debian"
    assert "no venv module" in capsys.readouterr().err


def test_set_up_happens_once_and_extras_are_added(bootstrap, tmp_path):
    _, first = bootstrap(tmp_path / "v", wheel="python")
    assert any("--require-hashes" in command for command in first)
    assert bootstrap(tmp_path / "v", wheel="python") == ("wheel", [])
    _, more = bootstrap(tmp_path / "v", "test", wheel="python")
    assert any("test" in command.rpartition("[")[2] for command in more)
    assert not any("-m venv" in command for command in more)
    assert bootstrap(tmp_path / "v", "test", wheel="python") == ("wheel", [])


def test_the_wheel_is_never_put_beside_another_petsc(bootstrap, tmp_path):
    lane, commands = bootstrap(tmp_path / "v", own="python", wheel="python")
    assert lane == "own"
    assert not any("petsc" in command for command in commands if " pip " in command)


def test_a_users_own_environment_is_left_alone(bootstrap, tmp_path):
    (tmp_path / "precious").write_text("work")
    with pytest.raises(SystemExit, match="not made by this script"):
        bootstrap(tmp_path, scipy="python")
    assert (tmp_path / "precious").read_text() == "work"


def test_mpiexec_runs_as_root_and_with_more_ranks_than_cores(bootstrap, tmp_path):
    bootstrap(tmp_path / "a folder", debian="python")
    # The launcher is `env`, which prints the variables when it has no arguments.
    script = (tmp_path / "a folder/bin/mpiexec").read_text().replace('"$@"', "")
    shown = subprocess.check_output(
        ["/bin/sh", "-c", script, "mpiexec", "-n", "9"], env={"PATH": os.defpath}, text=True
    )
    assert "OMPI_MCA_rmaps_base_oversubscribe=1" in shown
    assert "OMPI_ALLOW_RUN_AS_ROOT=1" in shown
