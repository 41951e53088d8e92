import sys
from types import SimpleNamespace

import numpy as np
import pytest

import ltpfloq as lf
from ltpfloq.engines import selection
from ltpfloq.engines.petsc import library


def system_on(ranks, engine=None, comm="a communicator"):
    return SimpleNamespace(team=SimpleNamespace(size=ranks, comm=comm), engine=engine)


@pytest.fixture
def real_petsc(monkeypatch):
    """Stands in for a PETSc built with real scalars."""
    information = SimpleNamespace(getVersion=lambda: (3, 20, 1), hasExternalPackage=lambda _: False)
    module = SimpleNamespace(ScalarType=np.float64, IntType=np.int32, Sys=information, Options=dict)
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=None))
    monkeypatch.setitem(sys.modules, "petsc4py", SimpleNamespace(PETSc=module))
    monkeypatch.setitem(sys.modules, "slepc4py", SimpleNamespace(SLEPc=module))
    monkeypatch.setattr(selection, "petsc_facts", library.petsc_facts.__wrapped__)
    selection._mention_once.cache_clear()


def test_petsc_is_the_default_and_an_argument_beats_the_system(petsc):
    assert selection.select_engine(system_on(1)).name == "petsc"
    assert selection.select_engine(system_on(1, "scipy")).name == "scipy"
    assert selection.select_engine(system_on(1, "scipy"), "petsc").name == "petsc"
    facts = selection.engine_facts()
    assert (facts.engine, facts.petsc.scalar, facts.petsc.problem) == ("petsc", "complex", None)


def test_scipy_refuses_several_ranks():
    with pytest.raises(lf.InputError, match=r"one process.*3 ranks"):
        selection.select_engine(system_on(3, "scipy"))


def test_a_launcher_without_mpi4py_is_refused(monkeypatch):
    monkeypatch.setattr(selection, "_world_size", lambda: None)
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    with pytest.raises(lf.InputError, match=r"4 ranks.*mpi4py"):
        selection.select_engine(system_on(1, comm=None))
    assert selection.engine_facts().engine is None


def test_a_real_petsc_gets_a_message_and_scipy_on_one_rank_only(real_petsc, caplog):
    assert selection.select_engine(system_on(1)).name == "scipy"
    assert "real scalars" in caplog.text
    for system in (system_on(2), system_on(1, "petsc")):
        with pytest.raises(lf.InputError, match="with-scalar-type=complex"):
            selection.select_engine(system)
