"""Count wrong answers on systems whose modes are known: python -m benchmarks.accuracy."""

import argparse
import json
import multiprocessing
import signal
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import ltpfloq as lf
from benchmarks import ROOT, peers, report, scoring, trials
from ltpfloq.archive import write_atomically

PYMOR = "pyMOR samdp"
RIGHTMOST = 4
CONTENDERS = ("dominant_modes", "rightmost_modes", PYMOR)
# An error estimate counts as too small if it is exceeded this many times over, beyond rounding.
SLACK, ROUNDING = 10, 1e-10


class OverTime(BaseException):
    """Not an Exception, so that no fallback in a contender can swallow it."""


def _over_time(*_):
    raise OverTime


def _answer(trial, contender, method):
    """The exponents, and the Modes if there are any."""
    if contender == PYMOR:
        return peers.samdp_call(trial.plain, trial.count, 1e-10)()[0], None
    if contender == "rightmost_modes":
        modes = lf.rightmost_modes(trial.build(), RIGHTMOST)
    else:
        modes = lf.dominant_modes(trial.build(), trial.count, method=method)
    return modes.exponents, modes


def _attempt(trial, contender, options):
    signal.signal(signal.SIGPROF, _over_time)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            signal.setitimer(signal.ITIMER_PROF, options.limit)
            found, modes = _answer(trial, contender, options.method)
        except OverTime:
            return {"outcome": "over time"}
        except Exception as error:
            outcome = "refused" if isinstance(error, lf.LTPError) else "crashed"
            return {"outcome": outcome, "message": repr(error)[:300]}
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    record = {"outcome": "answered", "cpu": round(time.process_time() - start, 2)}
    job = (trial.rightmost, RIGHTMOST) if "rightmost" in contender else (trial.truth, trial.count)
    faults, errors = scoring.score(found, *job, **trial.comparison)
    said = [str(w.message)[:300] for w in caught if w.category is lf.AccuracyWarning]
    record |= faults | {"warned": bool(said), "message": " ".join(said), "understated": 0}
    if modes is not None and trial.every_mode:
        record["understated"] = int(np.sum(errors > SLACK * modes.errors + ROUNDING * abs(found)))
    return record


def examine(options, name):
    """The records of all the contenders that can take one system."""
    trial = trials.trial(name)
    able = {
        "dominant_modes": True,
        "rightmost_modes": trial.every_mode and (not name.isdigit() or int(name) % 2 == 0),
        PYMOR: trial.plain is not None and find_spec("pymor") is not None,
    }
    common = {"name": name, "system": trial.description, "constant": trial.plain is not None}
    with threadpool_limits(1):
        records = [
            common | {"contender": contender} | _attempt(trial, contender, options)
            for contender in options.contender or CONTENDERS
            if able[contender]
        ]
    for record in filter(is_fault, records):
        print(json.dumps(record), file=sys.stderr, flush=True)
    return records


def is_fault(record):
    """Whether one of our own records is anything but a right answer with no warning."""
    keys = (*scoring.FAULTS, "understated", "warned")
    clean = record["outcome"] == "answered" and not any(record[key] for key in keys)
    return record["contender"] != PYMOR and not clean


def tally(records):
    answered = [record for record in records if record["outcome"] == "answered"]
    outcomes = [record["outcome"] for record in records]
    return {
        "systems": len(records),
        "false modes": sum(r["false"] for r in answered),
        "repeated families": sum(r["repeated"] for r in answered),
        "silent misses": sum(r["missed"] for r in answered if not r["warned"]),
        "misses with a warning": sum(r["missed"] for r in answered if r["warned"]),
        "out of order": sum(r["misordered"] for r in answered),
        "error estimates too small": sum(r["understated"] for r in answered),
        "answers with a warning": sum(r["warned"] for r in answered),
        "refusals": outcomes.count("refused"),
        "crashes": outcomes.count("crashed"),
        "over time": outcomes.count("over time"),
    }


def summary(records):
    ours, rightmost, pymor = ([r for r in records if r["contender"] == c] for c in CONTENDERS)
    columns = {
        "`dominant_modes`": tally(ours),
        "`rightmost_modes`": tally(rightmost),
        "`dominant_modes`, time-invariant": tally([r for r in ours if r["constant"]]),
        f"{PYMOR}, the same": tally(pymor) | {"error estimates too small": "-"},
    }
    rows = [[key, *(column[key] for column in columns.values())] for key in tally([])]
    return report.table(["", *columns], rows)


def main(arguments=None):
    """Exit with 1 if ltpfloq crashed, or gave a false or repeated mode or a silent miss."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--random", type=int, default=220, help="manufactured systems (220)")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="seeds, or names of models")
    parser.add_argument("--contender", action="append", choices=CONTENDERS)
    parser.add_argument("--method", default="auto", help="of dominant_modes")
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for each answer (60)")
    parser.add_argument("--jobs", type=int, default=2, help="processes (2)")
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "accuracy.json")
    options = parser.parse_args(arguments)
    names = options.only or trials.names(options.random)
    for name in (name for name in names if not name.isdigit() and name not in trials.names(0)):
        parser.error(f"--only takes seeds or {', '.join(trials.names(0))}; found {name!r}")
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        records = [r for found in pool.map(partial(examine, options), names) for r in found]
    options.output.parent.mkdir(parents=True, exist_ok=True)
    with write_atomically(options.output) as temporary:
        Path(temporary).write_text(json.dumps(records, indent=1) + "\n")
    print(summary(records), report.hardware(), sep="\n\n")
    ours = tally([record for record in records if record["contender"] != PYMOR])
    return int(
        any(ours[k] for k in ("false modes", "repeated families", "silent misses", "crashes"))
    )


if __name__ == "__main__":
    sys.exit(main())
