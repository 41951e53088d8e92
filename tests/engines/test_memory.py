"""What does not fit in memory ends in an error that says so, and says what to try."""

import math
import sys

import numpy as np
import pytest
from elastic_block import elastic_block, structure

import ltpfloq as lf
from ltpfloq.engines import factors, memory
from ltpfloq.engines.selection import select_engine
from ltpfloq.system.team import Team

linux = pytest.mark.skipif(sys.platform != "linux", reason="the limits are read from /proc")


@pytest.fixture
def budget(monkeypatch):
    """Fix the megabytes that are left, whatever the process holds."""
    monkeypatch.setattr(factors, "_TRIFLING", 0)
    return lambda left: monkeypatch.setattr(memory, "_available_here", lambda _: left * 2**20)


@pytest.mark.mpi
def test_the_variable_limits_every_rank(monkeypatch):
    team = Team.of()
    monkeypatch.setenv("LTPFLOQ_MEMORY", "64 gb")
    assert 50 * 2**30 < memory.available_memory(team) <= 64 * 2**30
    memory.require_memory(team, 2**35, "a basis", "ask for less")
    with pytest.raises(lf.ConvergenceError, match=r"a basis .* 128.0 GB .*LTPFLOQ_MEMORY; ask for"):
        memory.require_memory(team, 2**37 * (team.rank == 0), "a basis", "ask for less")


@pytest.mark.parametrize("text", ["8", "-1G", "lots", "8X"])
def test_a_bad_size_is_named(monkeypatch, text):
    monkeypatch.setenv("LTPFLOQ_MEMORY", text)
    with pytest.raises(lf.InputError, match="LTPFLOQ_MEMORY must be a size"):
        memory.available_memory(Team.alone())


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({}, math.inf),
        ({"meminfo": "MemTotal: 9 kB\nMemAvailable:   7 kB"}, 7168),
        (
            {"self/limits": "Max address space  5000  unlimited", "self/status": "VmSize:\t1 kB"},
            3976,
        ),
        (
            {
                "self/cgroup": "0::/job/step",
                "job/step/memory.max": "max",
                "job/memory.max": "900",
                "job/memory.stat": "anon_thp 5\nanon 100\nfile 700",
            },
            800,
        ),
        ({"self/cgroup": "2:cpu:/\n3:memory:/host", "memory/memory.limit_in_bytes": "600"}, 600),
    ],
)
def test_the_kernels_limits_are_read(monkeypatch, tmp_path, files, left):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.delenv("LTPFLOQ_MEMORY", raising=False)
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_memory(Team.alone()) == left


@pytest.mark.mpi
def test_one_rank_that_runs_out_stops_them_all():
    team = Team.of()
    with (
        pytest.raises(lf.ConvergenceError, match=r"memory for a basis \(.*allocate.*\); ask for"),
        memory.memory_errors("a basis", "ask for less"),
        team.together(lf.InputError),
    ):
        np.empty(2**58 * (team.rank == team.size - 1))
    with pytest.raises(RuntimeError, match="other"), memory.memory_errors("a basis", "ask"):
        raise RuntimeError("other")


@pytest.mark.mpi
def test_factors_harmonics_and_spaces_ask_first(engine, budget):
    core = lf.models.stirred(90)._core
    chosen = select_engine(core, engine)
    budget(1)
    with pytest.raises(lf.ConvergenceError, match=r"order \d+ would take .* solver='gamg'"):
        chosen.spatial_solver(core, 1.0)
    with pytest.raises(lf.ConvergenceError, match=r"a search space .* fewer modes"):
        chosen.search_space(core.layout, 4, 30)
    with (
        chosen.shifted_solver(core, 4) as solver,
        pytest.raises(lf.ConvergenceError, match=r"harmonic matrix .* fewer harmonics"),
    ):
        solver.solve(np.ones((1, core.layout.size, 9)))


@pytest.mark.mpi
def test_multigrid_takes_over_where_factors_do_not_fit(petsc, budget):
    M, K, motions = elastic_block((12, 12, 12))
    core = structure(M, K, motions)._core
    rows, chosen = core.second_order.K.harmonic(0), select_engine(core)
    budget(core.team.max(rows.nnz) * 46 / 2**20)
    with pytest.raises(lf.ConvergenceError, match="sparse factors"):
        chosen.stiffness_solver(core, rows, 0.0, {"mat_mumps_icntl_14": 30}, hermitian=True)
    budget(core.team.max(rows.nnz) * 46 / 2**20)
    with chosen.stiffness_solver(core, rows, 0.0, hermitian=True) as solver:
        assert not solver.exact
        np.testing.assert_allclose(solver.solve(rows @ np.ones(K.shape[0])), 1, atol=1e-3)


_UNDER_A_LIMIT = """
import resource, sys
import numpy as np, scipy.sparse as sp
import ltpfloq as lf
from ltpfloq.engines import memory
from ltpfloq.engines.selection import select_engine

line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (36, 36))
core = lf.LTPSystem(sp.kronsum(sp.kronsum(line, line), line), engine=sys.argv[1])._core
engine = select_engine(core)
small = lf.models.stirred(20)._core
engine.spatial_solver(small, 1j, {"pc_type": "lu"} if engine.name == "petsc" else None).close()
mapped = 1024 * memory._number(memory._PROC / "self/status", "VmSize", 0)
resource.setrlimit(resource.RLIMIT_AS, (int(mapped) + (110 << 20),) * 2)
if sys.argv[2] == "unforeseen":
    memory._available_here = lambda sharing: np.inf
try:
    engine.spatial_solver(core, 1j, "lu")
except lf.ConvergenceError as error:
    print(error)
"""


@linux
@pytest.mark.parametrize(
    ("case", "words"), [("foreseen", "would take about"), ("unforeseen", "not enough memory for")]
)
def test_under_a_limit_on_the_address_space(engine, run_python, case, words):
    output = run_python("-c", _UNDER_A_LIMIT, engine, case).stdout
    assert words in output
    assert "the sparse factors of a matrix of order 46656" in output


_FAST_PAIR = """
import resource, numpy as np, scipy.sparse as sp, ltpfloq as lf
resource.setrlimit(resource.RLIMIT_AS, (5 << 30, 5 << 30))
n, omega = 1100, 2.0
R = sp.block_diag([sp.diags(-np.geomspace(0.3, 2000, n)), [[-0.1, 700], [-700, -0.1]]], "csr")
S = sp.csr_matrix((np.full(n // 2, 0.4), (np.arange(0, n, 2), np.arange(n - 1, 0, -2))), R.shape)
c, s = lambda t: np.cos(omega * t), lambda t: -omega * np.sin(omega * t)
A = [R, (S @ R - R @ S, c), (-S @ R @ S, lambda t: c(t) ** 2), (S, s)]  # x = (I + S c) z
modes = lf.rightmost_modes(lf.LTPSystem(A, omega=omega), count=1)
print(modes.exponents.real.max(), open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@linux
def test_a_fast_pair_of_one_family_takes_little_memory(run_python):
    """Its exponents are 700 ω apart, which once opened a window of as many harmonics."""
    growth, kilobytes = map(float, run_python("-c", _FAST_PAIR).stdout.split())
    assert growth == pytest.approx(-0.1, abs=1e-6)
    assert kilobytes < 600_000
