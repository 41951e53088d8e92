"""Checkpoints: a search that is killed, or asked for more, goes on from its file."""

import signal
import sys

import numpy as np
import pytest
from file_checks import on_root

import ltpfloq as lf
from ltpfloq.modes import checkpoint as module
from ltpfloq.modes.checkpoint import Checkpoint
from ltpfloq.modes.collection import ModeCollection
from reference_systems import REFERENCES, assert_exponents, markus_yamabe, paper_exponents

EXACT = paper_exponents(40)
# The process kills itself in the middle of its third save, the worst moment for the file.
KILLED_RUN = """
import os, signal, sys
import ltpfloq as lf
from ltpfloq.modes.streamed_archive import ArchiveWriter

add_functions = ArchiveWriter.add_functions

def add_and_die(self, name, *arguments):
    add_functions(self, name, *arguments)
    if name == "right_2":
        os.kill(os.getpid(), signal.SIGKILL)

ArchiveWriter.add_functions = add_and_die
system = lf.models.paper(40, engine=sys.argv[2] if sys.argv[2:] else None)
lf.dominant_modes(system, 6, shifts=-0.1, method="sadpa", checkpoint=sys.argv[1])
"""


def search(count, **options):
    return lf.dominant_modes(lf.models.paper(40), count, shifts=-0.1, method="sadpa", **options)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_killed_run_resumes(tmp_path, run_python, ranks):
    path = tmp_path / "run.npz"
    killed = run_python("-c", KILLED_RUN, path, *["scipy"] * (ranks == 1), ranks=ranks)
    assert killed.returncode == -signal.SIGKILL if ranks == 1 else killed.returncode, killed.stderr
    assert len(list(tmp_path.iterdir())) == 2
    kept = lf.load(path).exponents
    assert len(kept) == 2
    resumed = search(6, checkpoint=path)
    assert_exponents(resumed.exponents, EXACT[:6])
    assert resumed.iterations < search(6).iterations
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.mpi
def test_asking_for_more_modes_goes_on_from_the_file(shared_tmp):
    path = shared_tmp / "run.npz"
    assert_exponents(search(2, checkpoint=path).exponents, EXACT[:2])
    kept = len(lf.load(path))
    more = search(kept + 1, checkpoint=path)
    assert_exponents(more.exponents, EXACT[: kept + 1])
    assert more.history[0].found >= kept
    assert len(lf.load(path)) > kept


def test_a_checkpoint_serves_other_ports_of_a_badly_scaled_system(tmp_path):
    poles, units = -np.arange(1.0, 13.0), 10.0 ** np.linspace(-5, 5, 12)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 12)))[0]
    right, left = units[:, None] * turn, turn.T / units

    def dominant(weights):
        system = lf.LTPSystem(right * poles @ left, right @ weights, np.ones(12) @ left)
        return lf.dominant_modes(system, 2, method="sadpa", checkpoint=tmp_path / "run").exponents

    assert_exponents(dominant(np.ones(12)), [-1, -2])
    assert_exponents(dominant(poles**2), [-12, -11])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stirred16", "membrane11"])
def test_the_default_method_resumes_with_conjugate_pairs(tmp_path, name):
    system = REFERENCES[name].system()
    lf.dominant_modes(system, 2, checkpoint=tmp_path / "run")
    assert len(lf.load(tmp_path / "run", system=system)) >= 2
    REFERENCES[name].check(
        lf.dominant_modes(system, len(REFERENCES[name].exponents), checkpoint=tmp_path / "run")
    )


@pytest.fixture
def collection():
    modes = lf.all_modes(markus_yamabe())
    return ModeCollection.of(modes._system, 1e-8, modes._blocks)


@pytest.mark.mpi
def test_a_file_that_is_not_this_systems_is_refused_and_left_alone(shared_tmp, collection):
    path, other = shared_tmp / "run.npz", lf.LTPSystem(-np.eye(2), period=np.pi)._core
    assert Checkpoint(path, collection.system).load() == []
    Checkpoint(path, collection.system).save(collection)
    with pytest.raises(lf.InputError, match=r"run\.npz belongs to another system"):
        Checkpoint(path, other).load()
    assert len(Checkpoint(path, markus_yamabe()._core).load()) == 2
    on_root(lambda: path.write_text("my thesis"))
    with pytest.raises(lf.InputError, match="not saved by ltpfloq"):
        Checkpoint(path, other).load()
    assert path.read_text() == "my thesis"


def test_a_place_that_cannot_be_written_is_refused_at_once(tmp_path, collection):
    for path, message in [
        (tmp_path / "no" / "run", "cannot write in"),
        (tmp_path, "not a regular"),
    ]:
        with pytest.raises(lf.InputError, match=message):
            Checkpoint(path, collection.system)


def test_a_failed_save_warns_and_an_unchanged_collection_is_not_saved(
    tmp_path, collection, monkeypatch
):
    (tmp_path / "scratch").mkdir()
    checkpoint = Checkpoint(tmp_path / "scratch" / "run.npz", collection.system)
    (tmp_path / "scratch").rmdir()
    with pytest.warns(lf.AccuracyWarning, match="checkpoint was not updated"):
        checkpoint.save(collection)
    saves = []
    monkeypatch.setattr(module, "save_modes", lambda *arguments: saves.append(arguments))
    checkpoint.save(collection)
    checkpoint.save(collection)
    assert len(saves) == 1
