"""Time ltpfloq on the field problems, against the scripts that experts would write."""

import argparse
import json
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import ROOT
from benchmarks.field import marks
from benchmarks.field.cases import CASES, JOBS, MODEL_ERROR, QUICK, YARDSTICK, file_of, truth_of
from benchmarks.report import hardware, number, outcome, table
from benchmarks.run import positive_seconds
from benchmarks.timing import attempt

RESULTS = ROOT / "benchmarks" / "results"
RELEASE = RESULTS / "field-release.json"
SCRIPT_LIMIT = 120.0
LEGEND = (
    "A ratio is to the time of the stability script; for `simulate`, of the simulation script; "
    "for `sweep`, of one call. The last column has the seconds of release 0.1.0."
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.field", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small cases, to check the suite")
    parser.add_argument("--only", action="append", choices=CASES, help="one case; may be repeated")
    parser.add_argument(
        "--jobs",
        nargs="*",
        choices=JOBS,
        default=JOBS,
        help="only these, with the scripts that they are compared with; if none, only the scripts",
    )
    parser.add_argument("--limit", type=positive_seconds, help="seconds allowed for each job")
    parser.add_argument(
        "--output",
        type=Path,
        help="folder for the results (default benchmarks/results, or build/benchmarks if quick)",
    )
    return parser


def run_job(name: str, job: str, limit: float, repeat_for: float) -> dict:
    """The record of a job. Of a script, it is that of its first rung that is right, or its last."""
    case = CASES[name]
    task = {"case": name, "job": job, "ranks": case.ranks, "limit": limit, "repeat_for": repeat_for}
    accuracy = {"reduce": MODEL_ERROR}.get(job, case.accuracy)
    if job in ("simulate", "simulation_script", "phv"):
        accuracy = case.response_accuracy
    for settings in getattr(case, job) if job.endswith("script") else [{}]:
        result = attempt("benchmarks.field.jobs", task | {"settings": settings})
        if "seconds" in result:
            result["status"] = "right" if result["error"] <= accuracy else "wrong"
        if result["status"] != "wrong":
            break
    record = {"job": job, "limit": limit, "settings": settings} | result
    print(name, *(cell for cell in _cells(record) if cell), sep=" | ", file=sys.stderr)
    return record


def run_case(name: str, jobs: list[str], limit: float | None, repeat_for: float) -> dict:
    """The records of these jobs, and of their peers, by job."""
    case = CASES[name]
    chosen = [job for job in case.jobs if job in jobs]
    peers = {marks.peer_of(job) for job in chosen} if jobs else {"simulation_script"}
    scripts = ["stability_script", *peers & {"simulation_script"}] if case.ranks == 1 else []
    if "command" in chosen:
        file_of(name)
    if case.truth_of:
        case.build()  # fills the cache, so that the ranks only read it
    records = {job: run_job(name, job, SCRIPT_LIMIT, repeat_for) for job in scripts}
    for job in (job for job in case.jobs if job in {*chosen, *peers}):
        records[job] = record = run_job(name, job, limit or case.limit, repeat_for)
        peer = records.get(marks.peer_of(job), {})
        if "seconds" in record and "seconds" in peer:
            record["ratio"] = record["seconds"] / peer["seconds"]
    return records


def _time(record: dict) -> str:
    """A script with fixed settings is timed whatever its error."""
    if record["job"].endswith("script") and "seconds" in record:
        return number(record["seconds"])
    return outcome(record)


def _cells(record: dict) -> list[str]:
    counts, done = record.get("counts", {}), "seconds" in record
    notes = [f"{key}={value}" for key, value in record["settings"].items()]
    notes += [counts["route"]] if counts.get("route") else []
    notes += ["incomplete"] if counts.get("complete") is False else []
    notes += ["warned"] if record.get("warnings") else []
    if "order" in counts:
        notes.append(f"order {counts['order']}, estimate {counts['estimate']:.1e}")
    return [
        record["job"].replace("_", " "),
        _time(record),
        number(record["ratio"]) if "ratio" in record else "",
        f"{record['megabytes']:.0f}" if done else "",
        f"{record['error']:.1e}" if done else "",
        ", ".join(notes),
    ]


def _released(record: dict | None) -> str:
    if record is None or record["job"].endswith("script"):
        return ""
    if record["status"] == "failed":
        return "failed"
    return outcome(record) + (", warned" if record.get("warnings") else "")


def markdown(results: dict) -> str:
    """Each case's jobs beside the first release's, and its marks."""
    release = json.loads(RELEASE.read_text()) if RELEASE.exists() else {}
    verdicts = [mark["verdict"] for case in results.values() for mark in case["marks"]]
    parts = [
        "# Field benchmark results",
        *sorted({case["hardware"] for case in results.values()}),
        f"{verdicts.count('met')} of {len(verdicts)} marks are met. {LEGEND}",
    ]
    header = ["job", "seconds", "ratio", "peak MB", "error", "notes", "release"]
    for name, case in results.items():
        before = release.get(name, {}).get("records", {})
        rows = [[*_cells(r), _released(before.get(job))] for job, r in case["records"].items()]
        parts += [f"## {name}: {case['title']}", table(header, rows)]
        if case["marks"]:
            parts.append(table(["mark", "measured", "verdict"], map(dict.values, case["marks"])))
    return "\n\n".join(parts) + "\n"


def main(arguments: list[str] | None = None) -> int:
    """Exit with 1 if a job failed or gave a wrong answer. No time affects the exit code."""
    options = _parser().parse_args(arguments)
    folder = options.output or (ROOT / "build" / "benchmarks" if options.quick else RESULTS)
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / "field.json"
    results = json.loads(file.read_text()) if file.exists() else {}
    default = QUICK if options.quick else [name for name in CASES if CASES[name].by_default]
    names, repeat_for, yardstick = options.only or default, 0 if options.quick else 1, None
    with threadpool_limits(1):
        if not options.quick and options.jobs:
            truth_of(YARDSTICK)
            yardstick = run_job(YARDSTICK, "stability_script", SCRIPT_LIMIT, 2).get("seconds")
        for name in names:
            growth = float(truth_of(name)["exponents"][0].real)
            records = run_case(name, options.jobs, options.limit, repeat_for)
            results[name] = {
                "title": CASES[name].title,
                "hardware": hardware(),
                "yardstick": yardstick,
                "marks": marks.judge(CASES[name], records, yardstick, growth),
                "records": records,
            }
            results = {key: results[key] for key in CASES if key in results}
            file.write_text(json.dumps(results, indent=1) + "\n")
            file.with_suffix(".md").write_text(markdown(results))
    print(markdown({name: results[name] for name in names}))
    records = [record for name in names for record in results[name]["records"].values()]
    ours = {record["status"] for record in records if not record["job"].endswith("script")}
    return int("wrong" in ours or any(record["status"] == "failed" for record in records))
