"""Both suites of timings: python -m benchmarks [--only CASE] [--quick] [--limit S] [--output DIR].

Other options belong to one suite, `benchmarks.run` or `benchmarks.field`, and need `--only`.
"""

import argparse
import sys

from benchmarks import run
from benchmarks.field import run as field


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", action="append", choices=[*run.CASES, *field.CASES], default=[])
    options, rest = parser.parse_known_args()
    codes = []
    for suite in (run, field):
        chosen = [f"--only={name}" for name in options.only if name in suite.CASES]
        if chosen or not options.only:
            reused = ["--reuse-peers"] if suite is field else []  # its peers are always timed
            codes.append(suite.main([*chosen, *(word for word in rest if word not in reused)]))
    return max(codes)


if __name__ == "__main__":
    sys.exit(main())
