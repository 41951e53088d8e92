"""Time ltpfloq against its peers: python -m benchmarks.run [--quick] [--only CASE] [--limit S]."""

import argparse
import json
import sys
from importlib.util import find_spec
from pathlib import Path

from benchmarks import ROOT, report
from benchmarks.cases import CASES
from benchmarks.launcher import Climber
from ltpfloq.archive import write_atomically


def positive_seconds(text):
    if not 0 < float(text) < 1e7:
        raise argparse.ArgumentTypeError(f"must be a positive number of seconds, found {text}")
    return float(text)


def _parser():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the suite")
    parser.add_argument("--only", action="append", choices=CASES, help="one case; may be repeated")
    parser.add_argument(
        "--limit", type=positive_seconds, help="time limit for every contender, in seconds"
    )
    parser.add_argument(
        "--reuse-peers",
        action="store_true",
        help="keep the stored records of peers and floors, and time only ltpfloq again",
    )
    parser.add_argument(
        "--output",
        type=Path,
        help="folder for the results (default benchmarks/results, or build/benchmarks if quick)",
    )
    return parser


def run_case(case, climber, limit, stored):
    """Run the entries in order; the first one's time sets the limits of the others."""
    records = []
    for entry in case.entries:
        least, greatest = entry.seconds
        first = records[0].get("seconds", records[0]["limit"]) if records else 0
        allowed = limit or round(min(greatest, max(least, entry.factor * first)))
        is_peer = not entry.function.endswith(("_modes", "_model", "simulation"))
        if is_peer and entry.label in stored:
            records.append(stored[entry.label] | {"reused": True})
        else:
            records.append(climber.run(entry, allowed))
        print(f"{case.title}: {entry.label}: {report.outcome(records[-1])}", file=sys.stderr)
    targets = [report.judge(target, records) for target in case.targets]
    return {
        "title": case.title,
        "hardware": report.hardware(),
        "targets": targets,
        "records": records,
    }


def save(results, folder):
    folder.mkdir(parents=True, exist_ok=True)
    texts = {"json": json.dumps(results, indent=1) + "\n", "md": report.markdown(results)}
    for suffix, text in texts.items():
        with write_atomically(folder / f"results.{suffix}") as temporary:
            Path(temporary).write_text(text)


def main(arguments=None):
    """Exit with 1 if a contender failed or gave a wrong answer. No time affects the exit code."""
    options = _parser().parse_args(arguments)
    folder = options.output or ROOT / (
        "build/benchmarks" if options.quick else "benchmarks/results"
    )
    file = folder / "results.json"
    results = json.loads(file.read_text()) if file.exists() else {}
    climber, names = Climber(repeat_for=0 if options.quick else 3), options.only or list(CASES)
    for name in names:
        case, before = CASES[name](options.quick), results.get(name, {})
        reusable = options.reuse_peers and before.get("title") == case.title
        stored = {record["label"]: record for record in before["records"]} if reusable else {}
        results[name] = run_case(case, climber, options.limit, stored)
        results = {key: results[key] for key in CASES if key in results}
        save(results, folder)
    if find_spec("matplotlib"):
        report.plot(results, folder / "results.png")
    print(report.markdown({name: results[name] for name in names}))
    statuses = {record["status"] for name in names for record in results[name]["records"]}
    return int(bool(statuses & {"wrong", "failed"}))


if __name__ == "__main__":
    sys.exit(main())
