"""One contender, in a process of its own: python -m benchmarks.worker TASK_JSON RESULT_FILE."""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks import contenders, peers
from benchmarks.problems import Problem
from benchmarks.timing import best_of


def _error(problem, job, answer):
    if job == "residual":
        return float(answer)
    if job == "output":
        return contenders.simulation_error(problem, answer)
    if job == "model":
        return float(problem.judge().error(answer))
    return problem.error(answer, job)


def measure(task, path):
    """Time the call, then check its answer."""
    problem = Problem(task["problem"])
    prepare = getattr(peers, task["function"], None) or getattr(contenders, task["function"])

    def judge(answer):
        return {"error": float(np.nan_to_num(_error(problem, task["job"], answer), nan=np.inf))}

    best_of(lambda: prepare(problem, **task["settings"]), judge, task, path)


if __name__ == "__main__":
    measure(json.loads(sys.argv[1]), Path(sys.argv[2]))
