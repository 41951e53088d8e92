"""Timing a call in a process of its own: `attempt` starts the worker, which calls `best_of`."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from benchmarks import ROOT

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
SET_UP_SECONDS = 300  # for imports, assembly and checking, which are not timed
MAX_REPEATS = 5


def attempt(worker, task):
    """What the module `worker` reports on the task, or else the status "over" or "failed"."""
    command = [sys.executable, "-m", worker, json.dumps(task)]
    if task["ranks"] > 1:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpiexec", path=path), "-n", str(task["ranks"]), *command]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "result.json")
        output = _finish([*command, str(file)], task["limit"] + SET_UP_SECONDS)
        result = json.loads(file.read_text()) if file.exists() else {}
    if "seconds" in result:
        return result
    if result and time.time() - result["started"] >= task["limit"] and "Traceback" not in output:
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


class _Alone:
    rank = 0

    def allgather(self, value):
        return [value]


def _world(ranks):
    if ranks == 1:
        return _Alone()
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _peak_megabytes():
    # Linux carries ru_maxrss over from the parent process, so prefer the figure that starts afresh.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def best_of(prepare, judge, task, path):
    """Time `prepare()()`, best of a few if it is short, and report to `attempt` through `path`.

    The call gives an answer and a dict of counts. `judge(answer)` gives more entries of the report.
    """
    world = _world(task["ranks"])
    times, began = [], None
    while True:
        call = prepare()
        began = began or time.perf_counter()
        if world.rank == 0:
            path.write_text(json.dumps({"started": time.time()}))
        world.allgather(None)
        # The default action of the alarm ends the process, even inside compiled code.
        signal.setitimer(signal.ITIMER_REAL, task["limit"])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.perf_counter()
            answer, counts = call()
            times.append(max(world.allgather(time.perf_counter() - start)))
        signal.setitimer(signal.ITIMER_REAL, 0)
        if len(times) == 1:
            megabytes = sum(world.allgather(_peak_megabytes()))
        spent = max(world.allgather(time.perf_counter() - began))
        if len(times) == MAX_REPEATS or spent > task["repeat_for"]:
            break
    if world.rank == 0:
        result = {
            "seconds": min(times),
            "megabytes": megabytes,
            "counts": counts,
            "warnings": sorted({str(w.message) for w in caught if "Accuracy" in repr(w.category)}),
        }
        path.write_text(json.dumps(result | judge(answer), default=lambda value: value.item()))
