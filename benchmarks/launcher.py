"""Starting a contender's process, and judging what it leaves behind."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

from benchmarks import DATA, ROOT
from benchmarks.problems import Problem

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
SET_UP_SECONDS = 300  # for imports, assembly and checking, which are not timed


def launch(entry, problem, settings, limit, repeat_for):
    """One attempt: "right", "wrong", "incomplete" (and it says so), "over" or "failed"."""
    task = {"function": entry.function, "problem": problem, "job": entry.job, "ranks": entry.ranks}
    task |= {"settings": settings, "limit": limit, "repeat_for": repeat_for}
    command = [sys.executable, "-m", "benchmarks.worker", json.dumps(task)]
    if entry.ranks > 1:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpiexec", path=path), "-n", str(entry.ranks), *command]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "result.json")
        output = _finish([*command, str(file)], limit + SET_UP_SECONDS)
        result = json.loads(file.read_text()) if file.exists() else {}
    if "seconds" in result:
        if result["error"] <= entry.accuracy:
            return result | {"status": "right"}
        admitted = result["counts"].get("complete") is False and result["error"] > 1e-2
        return result | {"status": "incomplete" if admitted else "wrong"}
    if result and time.time() - result["started"] >= limit and "Traceback" not in output:
        return {"status": "over"}
    causes = [line for line in output.splitlines() if "Error" in line] or output.splitlines()
    return {"status": "failed", "cause": causes[-1][:300] if causes else "ended by a signal"}


def _finish(command, timeout):
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    environment = os.environ | ONE_THREAD
    with subprocess.Popen(command, cwd=ROOT, env=environment, text=True, **options) as process:
        try:
            return process.communicate(timeout=timeout)[0]
        except subprocess.TimeoutExpired:
            process.terminate()  # mpiexec passes this on to its ranks
            return process.communicate()[0]


class Climber:
    """Finds the first rung of each ladder that gives the right answer."""

    def __init__(self, repeat_for):
        self.repeat_for = repeat_for
        self.trials = {}

    def run(self, entry, limit):
        """The record of an entry: its last attempt, and the errors of those before."""
        record = {"label": entry.label, "problem": entry.problem, "job": entry.job}
        record |= {"ranks": entry.ranks, "limit": limit}
        if entry.needs and find_spec(entry.needs) is None:
            return record | {"status": "skipped", "cause": f"needs {entry.needs}"}
        if Problem(entry.problem).public and not DATA.is_dir():
            return record | {"status": "skipped", "cause": "needs LTPFLOQ_TEST_DATA"}
        ladder = entry.ladder[self._first_rung(entry, limit) :]
        repeat_for = entry.repeats * self.repeat_for
        return record | self._climb(entry, entry.problem, ladder, limit, repeat_for)

    def _first_rung(self, entry, limit):
        if entry.trial in (None, entry.problem):
            return 0
        key = json.dumps([entry.function, entry.trial, entry.ladder])
        if key not in self.trials:
            result = self._climb(entry, entry.trial, entry.ladder, limit, 0)
            self.trials[key] = len(result["rejected"]) if result["status"] == "right" else 0
        return self.trials[key]

    def _climb(self, entry, problem, ladder, limit, repeat_for):
        attempts = []
        for settings in ladder:
            attempts.append(
                launch(entry, problem, settings, limit, repeat_for) | {"settings": settings}
            )
            errors = [attempt.get("error", 0) for attempt in attempts[-2:]]
            # The same gross error twice is a missed mode, which no tolerance will mend.
            stuck = len(errors) == 2 and errors[0] > 1e-2 and abs(errors[1] / errors[0] - 1) < 1e-2
            if attempts[-1]["status"] != "wrong" or stuck:
                break
        rejected = [{key: a[key] for key in ("settings", "error")} for a in attempts[:-1]]
        return attempts[-1] | {"rejected": rejected}
