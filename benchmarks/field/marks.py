"""What each kind of case is held to, in ratios of times from one run."""

from benchmarks.field.cases import Case
from benchmarks.report import number

ROUNDING = 1e-9  # the truth cannot tell which of two errors below this is the smaller
NO_ANSWER = "no right answer"


def peer_of(job: str) -> str:
    """The record whose time a job is compared with."""
    return {"simulate": "simulation_script", "sweep": "rightmost"}.get(job, "stability_script")


def _mark(text: str, measured: str, met: bool) -> dict:
    return {"text": text, "measured": measured, "verdict": "met" if met else "missed"}


def _time(record: dict, bound: float, unit: float | None, name: str) -> dict:
    """Only a right answer meets a mark."""
    text = f"{record['job']}: right, in at most {bound:g}× {name}"
    if unit is None:
        return _mark(text, "nothing to compare with", False) | {"verdict": "undecided"}
    if record["status"] == "over":
        mark = _mark(text, f"over {number(record['limit'] / unit)}", False)
        return mark if record["limit"] >= bound * unit else mark | {"verdict": "undecided"}
    if record["status"] != "right":
        return _mark(text, NO_ANSWER, False)
    return _mark(text, number(record["seconds"] / unit), record["seconds"] <= bound * unit)


def _small(job: str, record: dict, times: dict, yardstick: float | None) -> list[dict]:
    if job == "rightmost":
        unit = yardstick and max(times["stability_script"] or 0, yardstick)
        return [_time(record, 3, unit, "its script, or the small solid's if that is slower")]
    return [_time(record, 20, yardstick, "the small solid's script")]


def _large(job: str, record: dict, times: dict, script: dict) -> list[dict]:
    marks, done = [], "seconds" in record
    if bound := {"rightmost": 2, "dominant": 2, "reduce": 5, "simulate": 5}.get(job):
        marks.append(_time(record, bound, times.get(peer_of(job)), "the thirty-mode script"))
    else:
        marks.append(_mark(f"{job}: right", record["status"], record["status"] == "right"))
    if job in ("rightmost", "dominant") and "seconds" in script:
        theirs = script["error" if job == "rightmost" else "dominant_error"]
        measured = f"{record['error']:.1e} against {theirs:.1e}" if done else NO_ANSWER
        met = done and record["error"] <= max(theirs, ROUNDING)
        marks.append(_mark(f"{job}: more accurate than the script", measured, met))
    whole = done and (job not in ("rightmost", "command") or record["counts"]["complete"])
    measured = f"{len(record['warnings'])} warnings" if whole else "incomplete"
    text = f"{job}: ends with no warning"
    return [*marks, _mark(text, measured, whole and not record["warnings"])]


def _huge(record: dict, expected: str) -> list[dict]:
    right = record["status"] == "right" and record["counts"]["verdict"] == expected
    measured = f"{record['megabytes'] / 1024:.2f} GB" if right else NO_ANSWER
    text = "the verdict, in under 12 GB over all ranks"
    return [_mark(text, measured, right and record["megabytes"] < 12 * 1024)]


def _estimate(record: dict) -> dict:
    text = "reduce: the estimate is within 3× of the error"
    if "seconds" not in record:
        return _mark(text, NO_ANSWER, False)
    ratio = record["counts"]["estimate"] / record["error"]
    return _mark(text, number(ratio), 1 / 3 <= ratio <= 3)


def judge(case: Case, records: dict, yardstick: float | None, growth: float) -> list[dict]:
    """The marks of the jobs that were run. `growth` is the true growth rate."""
    times = {job: record.get("seconds") for job, record in records.items()}
    marks = []
    for job, record in records.items():
        if job.endswith("script") or record["status"] == "skipped":
            continue
        if job == "sweep":
            marks.append(_time(record, 5, times["rightmost"], "a single call"))
        elif case.marks == "huge":
            marks += _huge(record, "unstable" if growth > 0 else "stable")
        elif case.marks == "large":
            marks += _large(job, record, times, records["stability_script"])
        else:
            marks += _small(job, record, times, yardstick)
        if job == "reduce" and case.estimate_marked:
            marks.append(_estimate(record))
    return marks
