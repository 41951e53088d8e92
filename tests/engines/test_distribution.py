import json
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent


@pytest.mark.parametrize(("method", "m"), [("auto", 67), ("sadpa", 37)])
def test_no_rank_holds_an_array_of_length_n(run_python, method, m):
    run = run_python(HERE / "length_watch.py", method, m, ranks=2)
    assert run.returncode == 0, run.stderr


def test_the_rank_counts_see_traffic_only_on_several_ranks(petsc, run_python):
    command = ["-m", "benchmarks.ranks", "--here", "--model=stirred", "--size=40", "--count=1"]
    one, two = (run_python(*command, ranks=ranks, cwd=HERE.parents[1]) for ranks in (1, 2))
    assert (one.returncode, two.returncode) == (0, 0), one.stderr + two.stderr
    assert json.loads(one.stdout)["sent"] == 0 < json.loads(two.stdout)["sent"]
