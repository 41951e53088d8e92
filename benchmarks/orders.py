"""The error of each method of reduction against order: python -m benchmarks.orders [PROBLEM...]."""

import argparse
import warnings
from pathlib import Path

import ltpfloq as lf
from benchmarks import ROOT, report
from benchmarks.problems import Problem

METHODS = ("modal", "hybrid", "balanced", "auto")


def compare(problem, orders):
    """Rows of errors against the full system, with the estimates in brackets; and the models."""
    system, judge, rows, models = problem.system(), problem.judge(), [], []
    for order in orders:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lf.AccuracyWarning)  # every error is measured here
            built = {method: lf.reduce(system, order, method=method) for method in METHODS}
        cells = [
            f"{judge.error(model):.1e} ({model.error_estimate:.1e})"
            + (f", order {model.order}" if model.order != order else "")
            for model in built.values()
        ]
        limit = built["balanced"].hankel_values[:, order:].max(initial=0.0) / judge.peak
        rows.append([problem.name, order, *cells, f"{limit:.1e}"])
        models += [built[method] for method in METHODS[:-1]]
    return rows, models


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.orders", description=__doc__)
    parser.add_argument("problems", nargs="*", default=["stirred:16", "pulsed:12"])
    parser.add_argument("--orders", type=int, nargs="+", default=[4, 7, 10])
    parser.add_argument("--output", type=Path, default=ROOT / "build", help="folder for the plots")
    options, table = parser.parse_args(), []
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.problems:
        rows, models = compare(Problem(name), options.orders)
        table += rows
        picture = options.output / f"orders-{name.replace(':', '')}.png"
        lf.plots.error_against_order(models).savefig(picture)
    print(report.table(["system", "order", *METHODS, "Hankel limit"], table))


if __name__ == "__main__":
    main()
