"""Try a grid of settings for one peer on a small problem, to choose those in cases.py.

python -m benchmarks.tune period_map_arnoldi stirred:24 rightmost \
    integrator=bdf5,bdf6 steps=64,72,80 tol=1e-3,1e-4 ncv=24
"""

import argparse
import ast
import itertools
import time

from benchmarks import peers
from benchmarks.problems import ACCURACY, Problem


def _value(text):
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", help="a function in peers.py")
    parser.add_argument("problem")
    parser.add_argument("job", choices=["dominant", "rightmost"])
    parser.add_argument("grid", nargs="+", metavar="SETTING=VALUE,...")
    options = parser.parse_args(arguments)
    grid = dict(item.split("=") for item in options.grid)
    problem = Problem(options.problem)
    for values in itertools.product(*(map(_value, text.split(",")) for text in grid.values())):
        settings = dict(zip(grid, values, strict=True))
        call = getattr(peers, options.peer)(problem, **settings)
        start = time.process_time()
        try:
            found, counts = call()
        except Exception as failure:  # whatever a peer raises rules out these settings only
            print("fails", settings, repr(failure), flush=True)
            continue
        seconds, error = time.process_time() - start, problem.error(found, options.job)
        verdict = "right" if error <= ACCURACY else "wrong"
        print(verdict, settings, f"error {error:.1e}, {seconds:.2f} s CPU", counts, flush=True)


if __name__ == "__main__":
    main()
