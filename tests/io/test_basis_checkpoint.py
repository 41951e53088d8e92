"""A search in a shared basis keeps that basis, since its modes converge only near the end."""

import logging
import signal
import sys

import numpy as np
import pytest
from file_checks import on_root

import ltpfloq as lf
from ltpfloq.modes.checkpoint import Checkpoint
from ltpfloq.routes.projection import checkpoint as basis_checkpoint
from reference_systems import REFERENCES

pytestmark = pytest.mark.three_ranks

# The queue's SIGKILL comes when the residual is halfway to the tolerance.
KILLED_RUN = """
import logging, os, re, signal, sys
import ltpfloq as lf
from ltpfloq.routes.projection import checkpoint as basis_checkpoint

class Queue(logging.Handler):
    def emit(self, record):
        if re.search(r"0 modes found.*residual \\S+e-0[5-9]", record.getMessage()):
            os.kill(os.getpid(), signal.SIGKILL)

basis_checkpoint._PAUSE = 0
logging.getLogger("ltpfloq").setLevel(logging.INFO)
logging.getLogger("ltpfloq").addHandler(Queue())
lf.dominant_modes(lf.models.stirred(40), 5, checkpoint=sys.argv[1])
"""


def keeper(path, system):
    return Checkpoint(path, system._core).basis


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_run_killed_before_any_mode_converges_resumes(tmp_path, run_python, caplog, ranks):
    path, system = tmp_path / "run.npz", lf.models.stirred(40)
    killed = run_python("-c", KILLED_RUN, path, ranks=ranks)
    assert killed.returncode == -signal.SIGKILL if ranks == 1 else killed.returncode, killed.stderr
    assert [file.name for file in tmp_path.glob("run*")] == ["run.npz.basis"]
    with caplog.at_level(logging.INFO, "ltpfloq"):
        resumed = lf.dominant_modes(system, 5, checkpoint=path)
    assert "resuming with the basis" in caplog.text
    assert list(tmp_path.iterdir()) == [path]
    # Second-order extrapolation in h from the listed exponents of two finer grids.
    coarse, fine = (REFERENCES[name].exponents[:5] for name in ("stirred100", "stirred200"))
    expected = fine + (coarse - fine) * (41.0**-2 - 201.0**-2) / (101.0**-2 - 201.0**-2)
    assert np.allclose(resumed.exponents, expected, rtol=5e-5, atol=0)
    assert resumed.solves < 0.7 * lf.dominant_modes(system, 5).solves


@pytest.mark.mpi
@pytest.mark.parametrize(("model", "kind"), [("membrane", float), ("stirred", complex)])
def test_the_vectors_come_back(shared_tmp, model, kind):
    system = getattr(lf.models, model)(7)
    fields = system._core.fields
    rows = slice(system.rows.start // fields, system.rows.stop // fields)
    whole = np.random.default_rng(0).standard_normal((35, 49, 2)) @ [1, 1j]
    vectors = (whole.real if kind is float else whole)[:, rows]
    keeper(shared_tmp / "run", system).offer(vectors, 1.0)
    blocks = keeper(shared_tmp / "run", system).load()
    found = np.hstack(blocks).view(kind)
    assert np.array_equal(found[:, :35], vectors.T)
    assert not found[:, 35:].any()


def test_saves_take_a_small_share_of_the_time(tmp_path, monkeypatch):
    basis, saved, clock = keeper(tmp_path / "run", lf.models.stirred(3)), [], [0.0]

    def write(vectors, scales):
        saved.append(len(vectors))
        clock[0] += 2

    monkeypatch.setattr(basis, "_write", write)
    monkeypatch.setattr(basis_checkpoint.time, "monotonic", lambda: clock[0])
    for count in range(1, 10):
        basis.offer(np.ones((count, 9)), 1.0)
        clock[0] += 5
    assert saved == [1, 5, 9]


@pytest.mark.mpi
def test_a_file_of_another_search_is_refused_and_left_alone(shared_tmp):
    path, system = shared_tmp / "run", lf.models.stirred(3)
    keeper(path, system).offer(np.ones((2, len(system.rows))), 1.0)
    other = keeper(path, lf.models.stirred(3, stir=2))
    with pytest.raises(lf.InputError, match=r"run\.basis is no basis.*another system"):
        other.load()
    on_root(lambda: other.path.write_text("my thesis"))
    with pytest.raises(lf.InputError, match="move or delete it"):
        other.load()
    other.discard()
    assert other.path.read_text() == "my thesis"
