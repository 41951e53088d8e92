"""Taking a model elsewhere: saved files and other control software."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from response_truth import assert_close, integrated_states
from scipy import io, signal

import ltpfloq as lf
from ltpfloq.archive import write_archive
from ltpfloq.reduction.reduced_model import load_model

VERSION_1 = Path(__file__).with_name("model_version_1.npz")
R = np.array([[-0.5, 2], [-2, -0.5]])


def B(t):
    return np.array([[1 + np.cos(3 * t), 0], [np.sin(3 * t), 2]])


def C(t):
    return np.array([[1, np.sin(3 * t)], [np.cos(3 * t), 0], [0, 1]])


def D(t):
    return np.outer([1, 0, np.sin(3 * t)], [0.5, 1])


def harmonics(function):
    values = np.stack([function(t) for t in 2 * np.pi / 9 * np.arange(3)], axis=-1)
    return np.fft.fftshift(np.fft.fft(values, norm="forward"), axes=-1)


def example(**changes):
    """The model that the file of format version 1 holds."""
    ports = {"B": harmonics(B), "C": harmonics(C), "D": harmonics(D)}
    notes = {"method": "balanced", "error_estimate": 1e-3, "hankel_values": np.ones((4, 3))}
    return lf.ReducedModel(**{"R": R, "omega": 3.0, "real": True, **ports, **notes, **changes})


def periodic_example():
    return example(R=None, A=harmonics(lambda t: R + B(t) / 9), exponents=[-1, -2], tail_bound=0.1)


def u(t):
    return np.array([np.sin(t), np.cos(2 * t)])


def true_output(t):
    z = integrated_states(lambda _: R, B, u, t, np.zeros(2))
    return np.array([C(s) @ x + D(s) @ u(s) for s, x in zip(t, z, strict=True)]).real


def run_extension(matrices, carriers, t):
    lifted = (carriers[:, :, None] * u(t).T[:, None, :]).reshape(len(t), -1)
    blocks = signal.lsim(matrices, lifted, t)[1].reshape(len(t), -1, 3)
    return np.einsum("tk,tkp->tp", carriers, blocks)


def matrices_from_scipy(model, _):
    system = model.to_scipy()
    return system.A, system.B, system.C, system.D


def matrices_from_control(model, _):
    pytest.importorskip("control")
    system = model.to_control()
    return system.A, system.B, system.C, system.D


def matrices_from_pymor(model, _):
    pytest.importorskip("pymor")
    return model.to_pymor().to_abcde_matrices()[:4]


def matrices_from_mat(model, folder):
    model.to_mat(folder / "model.mat")
    names = ["R", "B_ext", "C_ext", "D_ext"]
    stored = io.loadmat(folder / "model.mat", variable_names=[*names, "omega", "B_harmonics"])
    assert stored["omega"].item() == 3
    assert_close(stored["B_harmonics"], harmonics(B), 1e-15)
    return tuple(stored[name] for name in names)


@pytest.mark.parametrize(
    "export", [matrices_from_scipy, matrices_from_control, matrices_from_pymor, matrices_from_mat]
)
def test_an_export_is_real_and_runs_the_periodic_model(export, tmp_path):
    model, t = example(), np.linspace(0, 2, 2001)
    matrices = export(model, tmp_path)
    assert all(np.isrealobj(matrix) for matrix in matrices)
    assert_close(run_extension(matrices, model.carriers(t), t)[::500], true_output(t[::500]), 1e-5)


def test_the_extension_reproduces_the_ports_as_in_the_paper():
    s, t, tau = 0.7j, 0.3, 1.1
    psi_t, psi_tau = (np.exp(3j * time * np.arange(-1, 2))[:, None] for time in (t, tau))
    found = np.kron(psi_t, np.eye(3)).conj().T @ example().H_ext(s) @ np.kron(psi_tau, np.eye(2))
    assert_close(found, C(t) @ np.linalg.solve(s * np.eye(2) - R, B(tau)) + D(t), 1e-13)


def test_exports_that_cannot_be_made(tmp_path):
    with pytest.raises(lf.InputError, match="complex"):
        example(R=R + 1j, real=False).to_control()
    with pytest.raises(lf.InputError, match="periodic A"):
        periodic_example().to_scipy()
    with pytest.raises(lf.InputError, match="cannot write"):
        example().to_mat(tmp_path / "missing" / "model.mat")


def test_a_periodic_state_matrix_reaches_matlab(tmp_path):
    periodic_example().to_mat(tmp_path / "model.mat")
    stored = io.loadmat(tmp_path / "model.mat", variable_names=["A_harmonics"])
    assert_close(stored["A_harmonics"].sum(axis=-1), R + B(0.0) / 9, 1e-14)


@pytest.mark.parametrize("make", [example, periodic_example])
def test_saving_keeps_every_field(make, tmp_path):
    model = make()
    model.save(tmp_path / "model.npz")
    loaded = lf.load(tmp_path / "model.npz")
    for field in dataclasses.fields(model):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(model, field.name))


def test_a_file_of_version_1_still_loads():
    model, t = lf.load(VERSION_1), np.arange(3.0)
    assert (model.method, model.error_estimate, model.tail_bound) == ("balanced", 1e-3, None)
    assert_close(model.simulate(u, t), true_output(t), 1e-9)


def test_a_saved_model_needs_neither_mpi_nor_petsc(run_python, tmp_path):
    periodic_example().save(tmp_path / "periodic.npz")
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["mpi4py", "petsc4py", "slepc4py", "matplotlib", "h5py"]))
import ltpfloq as lf
for path in ({str(VERSION_1)!r}, "periodic.npz"):
    model = lf.load(path)
    print(model.simulate(1.0, [0, 1]).shape, model.phv(1j, harmonics=1).shape)
"""
    result = run_python("-c", script, cwd=tmp_path)
    assert result.stdout.splitlines() == ["(2, 3) (3, 3, 2)"] * 2, result.stderr


@pytest.mark.parametrize(
    ("version", "changes", "message"),
    [
        (2, {}, "upgrade"),
        (1, {"B": None}, "lacks B"),
        (1, {"R": np.eye(3)}, "R must be"),
        (1, {"C": np.full((3, 2, 3), np.nan)}, "finite"),
        (1, {"omega": np.ones(2)}, "not a valid"),
        (1, {"right": np.ones((2, 5, 1)), "left": np.ones((2, 4, 1))}, "not a valid"),
    ],
)
def test_damaged_files_are_refused(tmp_path, version, changes, message):
    with np.load(VERSION_1) as stored:
        entries = {
            name: value for name, value in {**stored, **changes}.items() if value is not None
        }
    write_archive(tmp_path / "bad.npz", "model", version, entries)
    with pytest.raises(lf.InputError, match=message):
        load_model(tmp_path / "bad.npz")
