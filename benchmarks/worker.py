"""One contender, in a process of its own: python -m benchmarks.worker TASK_JSON RESULT_FILE."""

import json
import resource
import signal
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks import contenders, peers
from benchmarks.problems import Problem

MAX_REPEATS = 5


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


def _error(problem, job, answer):
    if job == "residual":
        return float(answer)
    if job == "output":
        return contenders.simulation_error(problem, answer)
    if job == "model":
        return float(problem.judge().error(answer))
    return problem.error(answer, job)


def measure(task, path):
    """Time the call, best of a few if it is short, then check its answer."""
    world, problem = _world(task["ranks"]), Problem(task["problem"])
    prepare = getattr(peers, task["function"], None) or getattr(contenders, task["function"])
    times, began = [], time.perf_counter()
    while True:
        call = prepare(problem, **task["settings"])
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
            "error": float(np.nan_to_num(_error(problem, task["job"], answer), nan=np.inf)),
            "counts": counts,
            "warnings": sorted({str(w.message) for w in caught if "Accuracy" in repr(w.category)}),
        }
        path.write_text(json.dumps(result, default=lambda value: value.item()))


if __name__ == "__main__":
    measure(json.loads(sys.argv[1]), Path(sys.argv[2]))
