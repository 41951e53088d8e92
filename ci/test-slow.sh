#!/usr/bin/env bash
# ci/test-slow.sh [VENV [PYTEST ARGUMENTS]]: the tests marked slow.
source "$(dirname "$0")/environment.sh"

side_by_side 2400 -m slow --durations 10 "${@:2}"

if [ -x "$venv/bin/mpiexec" ]; then
    # Status 5 says that no test is both slow and marked mpi.
    limited 900 mpiexec -n 2 python -m pytest -q -p no:cacheprovider -m "mpi and slow" "${@:2}" \
        </dev/null || [ $? = 5 ]
fi
