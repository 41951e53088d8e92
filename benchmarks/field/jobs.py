"""One job on one case: python -m benchmarks.field.jobs TASK_JSON RESULT_FILE.

A job gives the call to time and the judge of its answer. Building the matrices is not timed, but
making an `lf.LTPSystem` of them is. Every call has its default settings.
"""

import json
import resource
import signal
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.field import scoring, scripts, truth
from benchmarks.field.cases import CASES, LOADS, MODEL_ERROR, file_of, truth_of
from benchmarks.timing import best_of

Report = dict[str, Any]
Job = tuple[Callable[[], tuple[Any, Report]], Callable[[Any], Report]]
PHV_POINTS = 12


def _ltpfloq() -> Any:
    import ltpfloq as lf

    lf.dominant_modes(lf.models.stirred(3), 1, method="sadpa")  # loads the modules and the engine
    return lf


class Jobs:
    def __init__(self, task: Report) -> None:
        self.task, self.case = task, CASES[task["case"]]
        self.truth = truth_of(task["case"])

    def _as_rightmost(self, found: Any) -> Report:
        return {"error": scoring.rightmost_error(found, self.truth, self.case.rightmost)}

    def _as_dominant(self, found: Any) -> Report:
        return {"error": scoring.dominant_error(found, self.truth, self.case.dominant)}

    def _as_outputs(self, found: Any) -> Report:
        return {"error": scoring.relative_error(found, self.truth["simulation"])}

    def _search(self, name: str) -> Callable[[], tuple[Any, Report]]:
        search, problem = getattr(_ltpfloq(), name), self.case.build()

        def call() -> tuple[Any, Report]:
            modes = search(problem.system())
            return modes.exponents, {
                "complete": modes.complete,
                "route": getattr(modes, "route", None),
                "verdict": modes.verdict,
                "growth": modes.exponents.real.max(),
            }

        return call

    def stability_script(self) -> Job:
        script = partial(scripts.exponents, self.case.build(), **self.task["settings"])

        def judge(found: Any) -> Report:
            return self._as_rightmost(found) | {"dominant_error": self._as_dominant(found)["error"]}

        return lambda: (script(), {}), judge

    def simulation_script(self) -> Job:
        script = partial(scripts.simulation, self.case.build(), **self.task["settings"])
        return lambda: (script(), {}), self._as_outputs

    def rightmost(self) -> Job:
        return self._search("rightmost_modes"), self._as_rightmost

    def dominant(self) -> Job:
        return self._search("dominant_modes"), self._as_dominant

    def all(self) -> Job:
        return self._search("all_modes"), self._as_rightmost

    def reduce(self) -> Job:
        lf, problem = _ltpfloq(), self.case.build()

        def call() -> tuple[Any, Report]:
            model = lf.reduce(problem.system(), error=MODEL_ERROR)
            return model, {"order": model.order, "estimate": model.error_estimate}

        def judge(model: Any) -> Report:
            found = model.phv(1j * self.truth["frequencies"], self.case.harmonics)
            return {"error": truth.peak(found - self.truth["phv"]) / self.truth["stable_peak"]}

        return call, judge

    def simulate(self) -> Job:
        _ltpfloq()
        problem = self.case.build()
        times, first = truth.simulation_times(problem.omega), np.eye(self.truth["phv"].shape[-1])[0]

        def u(t: float) -> Any:
            return truth.signal(t, problem.omega) * first

        return lambda: (problem.system().simulate(u, times), {}), self._as_outputs

    def phv(self) -> Job:
        """At the highest peaks, and at as many points spread over the truth's other frequencies."""
        _ltpfloq()
        problem, frequencies, half = self.case.build(), self.truth["frequencies"], PHV_POINTS // 2
        points = np.r_[:half, np.linspace(half, len(frequencies), half, endpoint=False).astype(int)]
        middle = self.case.harmonics + np.arange(
            -self.case.phv_harmonics, self.case.phv_harmonics + 1
        )
        expected = self.truth["phv"][points][:, middle]
        return (
            lambda: (problem.system().phv(1j * frequencies[points], self.case.phv_harmonics), {}),
            lambda found: {"error": scoring.relative_error(found, expected)},
        )

    def sweep(self) -> Job:
        lf, problem = _ltpfloq(), self.case.build()

        def call() -> tuple[Any, Report]:
            swept = lf.sweep(lambda load: problem.loaded(load).system(), LOADS, which="rightmost")
            return swept.exponents, {"complete": bool(np.all(swept.complete))}

        def judge(found: Any) -> Report:
            return {"error": scoring.sweep_error(np.fmax.reduce(found.real, axis=1), self.truth)}

        return call, judge

    def command(self) -> Job:
        """`ltpfloq stability`, from starting Python to its report."""
        path = file_of(self.task["case"])
        command = [sys.executable, "-m", "ltpfloq", "stability", str(path), "--json", "--quiet"]
        # An alarm outlives exec, so the child ends just after this process would.
        limit = partial(signal.setitimer, signal.ITIMER_REAL, self.task["limit"])

        def call() -> tuple[Any, Report]:
            done = subprocess.run(command, capture_output=True, preexec_fn=limit, check=False)
            if done.returncode:
                raise RuntimeError(f"exit code {done.returncode}: {done.stderr.decode().strip()}")
            report = json.loads(done.stdout)
            return report, {key: report.get(key) for key in ("complete", "route", "verdict")}

        def judge(report: Report) -> Report:
            unit = 2**20 if sys.platform == "darwin" else 2**10
            megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / unit
            found = np.array(report["exponents"]) @ [1, 1j]
            return self._as_rightmost(found) | {
                "warnings": report["warnings"],
                "megabytes": megabytes,
            }

        return call, judge


if __name__ == "__main__":
    task = json.loads(sys.argv[1])
    call, judge = getattr(Jobs(task), task["job"])()
    best_of(lambda: call, judge, task, Path(sys.argv[2]))
