"""How release 0.1.0 wrote saved/: PYTHONPATH=. python tests/released/save_files.py FOLDER.

The files stand for those that users hold, so never write them again with a later version.
"""

import logging
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import scipy.io
import scipy.sparse as sp
from released_systems import SYSTEMS

import ltpfloq as lf

MANIFEST = """version = 1
omega = 5.0
input_names = ["force"]
output_names = ["tip"]
M = "springs_M.mtx"
damping = { file = "springs.mat", variable = "viscous" }
B = { file = "springs.mat", variable = "b" }
C = [[0, 0, 1]]

[[K.terms]]
file = "springs_K.npz"

[[K.terms]]
file = "springs.mat"
variable = "swing"
waveform = "cos"
scale = 0.5
"""


class Killed(BaseException):
    """Stands for the end of a job's time in the queue."""


class KillOnceSaved(logging.Handler):
    def __init__(self, path):
        super().__init__()
        self.path = path

    def emit(self, record):
        if self.path.exists():
            raise Killed


def save_all(folder):
    system = {name: build().system() for name, build in SYSTEMS.items()}
    results = {
        "modes_real": lf.all_modes(system["real"]),
        "modes_complex": lf.all_modes(system["complex"]),
        "modes_second_order": lf.all_modes(system["springs"]),
        "modes_rightmost": lf.rightmost_modes(system["tongue"], 2),
        "modes_shared_basis": lf.dominant_modes(system["plane"], 1),
        "model_modal": lf.reduce(system["springs"], 4, method="modal"),
        "model_balanced": lf.reduce(system["rod"], 3, method="balanced"),
        "model_complex": lf.reduce(system["complex"], 3, method="balanced"),
        "model_with_bases": lf.reduce(system["springs"], 6, method="modal", keep_bases=True),
        "model_doubled": lf.reduce(system["tongue"], 2, method="modal"),
    }
    # That release keeps A(t) only if it finds no constant R, which is rare in so small a model.
    with mock.patch("ltpfloq.reduction.truncation_search.isolated", return_value=None):
        results["model_periodic"] = lf.reduce(system["real"], 3, method="balanced")
    for name, result in results.items():
        result.save(folder / f"{name}.npz")

    lf.dominant_modes(system["rod"], 2, method="sadpa", checkpoint=folder / "checkpoint_sadpa.npz")
    path = folder / "checkpoint_shared.npz"
    lf.dominant_modes(system["plane"], 1, checkpoint=path)
    logging.getLogger("ltpfloq").setLevel(logging.INFO)
    logging.getLogger("ltpfloq").addHandler(KillOnceSaved(Path(f"{path}.basis")))
    with suppress(Killed):
        lf.dominant_modes(system["plane"], 3, checkpoint=path)

    springs = SYSTEMS["springs"]()
    scipy.io.mmwrite(folder / "springs_M.mtx", sp.coo_array(springs.M[0]))
    sp.save_npz(folder / "springs_K.npz", sp.csr_array(springs.K[0]))
    variables = {"viscous": springs.damping[0], "b": springs.B, "swing": 2 * springs.K[1][0]}
    scipy.io.savemat(folder / "springs.mat", variables)
    (folder / "springs.toml").write_text(MANIFEST)


if __name__ == "__main__":
    save_all(Path(sys.argv[1]))
