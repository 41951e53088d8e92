#!/usr/bin/env bash
# The conda-forge recipe of docs/clusters.md: the `own` lane, and the only PETSc here with hypre.
set -euo pipefail
cd "$(dirname "$0")/.."
if ! command -v micromamba >/dev/null; then
    echo "!! There is no micromamba here: conda-forge's PETSc was NOT tested." >&2
    exit
fi
prefix=$PWD/.venv-conda-forge
if [ ! -x "$prefix/bin/python" ]; then
    micromamba create -qy -p "$prefix" -c conda-forge python=3.12 "petsc=3.24.*=complex*" \
        "slepc=*=complex*" petsc4py slepc4py mpi4py scipy matplotlib-base h5py pip
fi
make test PYTHON="$prefix/bin/python" LANE=own VENV=.venv-conda \
    ARGS="tests/engines tests/modes/test_reference_modes.py"
