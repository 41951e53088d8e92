"""Starting a contender's process, and judging what it leaves behind."""

import json
from importlib.util import find_spec

from benchmarks import DATA
from benchmarks.problems import Problem
from benchmarks.timing import attempt


def launch(entry, problem, settings, limit, repeat_for):
    """One attempt: "right", "wrong", "incomplete" (and it says so), "over" or "failed"."""
    task = {"function": entry.function, "problem": problem, "job": entry.job, "ranks": entry.ranks}
    task |= {"settings": settings, "limit": limit, "repeat_for": repeat_for}
    result = attempt("benchmarks.worker", task)
    if "seconds" not in result:
        return result
    if result["error"] <= entry.accuracy:
        return result | {"status": "right"}
    admitted = result["counts"].get("complete") is False and result["error"] > 1e-2
    return result | {"status": "incomplete" if admitted else "wrong"}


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
            errors = [tried.get("error", 0) for tried in attempts[-2:]]
            # The same gross error twice is a missed mode, which no tolerance will mend.
            stuck = len(errors) == 2 and errors[0] > 1e-2 and abs(errors[1] / errors[0] - 1) < 1e-2
            if attempts[-1]["status"] != "wrong" or stuck:
                break
        rejected = [{key: a[key] for key in ("settings", "error")} for a in attempts[:-1]]
        return attempts[-1] | {"rejected": rejected}
