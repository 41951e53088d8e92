"""Benchmarks, run from a checkout. They share the test suite's reference systems."""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("LTPFLOQ_TEST_DATA", ROOT.parent / "shared" / "data"))

sys.path.append(str(ROOT / "tests"))
