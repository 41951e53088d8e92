"""The suite's own scaffolding under mpiexec."""

import pytest
from conftest import WORLD


@pytest.mark.mpi
@pytest.mark.skipif(WORLD is None, reason="needs several ranks")
def test_no_two_ranks_prune_the_same_temporary_root(tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    assert len(set(WORLD.allgather(folder))) == WORLD.size
    assert not folder.parent.name.startswith("pytest-of-")
