"""Run under mpiexec: list every place where a search holds an array with an axis of length n."""

import sys

import numpy as np
from scipy import sparse

import ltpfloq as lf


def watched(n, work):
    """The functions that, on return, held or gave an array as long as the whole state."""
    found = set()

    def is_whole(value):
        if type(value) in (sparse.csr_matrix, sparse.csc_matrix):
            return len(vars(value).get("indptr", ())) == n + 1
        return type(value) is np.ndarray and n in value.shape

    def inspect(frame, event, result):
        if event == "return" and any(map(is_whole, (result, *frame.f_locals.values()))):
            while frame.f_globals["__name__"].startswith(("numpy", "scipy")):
                frame = frame.f_back
            found.add(f"{frame.f_code.co_filename}:{frame.f_lineno}")

    sys.setprofile(inspect)
    try:
        work()
    finally:
        sys.setprofile(None)
    return found


def main(method, m):
    search, model = lf.dominant_modes, lf.models.stirred
    found = watched(m * m, lambda: search(model(m), count=1, method=method, solver="gamg"))
    core = model(m)._core
    gathered = watched(m * m, lambda: np.hstack(core.team.allgather(np.ones(core.layout.size))))
    assert gathered, "the watch missed a vector that was gathered on purpose"
    assert not found, "\n".join(sorted(found))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
