#!/usr/bin/env bash
# ci/test.sh [VENV [PYTEST ARGUMENTS]]: the quick tests serially, then the MPI ones on 2 and 3 ranks.
source "$(dirname "$0")/environment.sh"
chosen=("${@:2}")

echo "== tests on one rank"
side_by_side 1200 ${chosen[@]+"${chosen[@]}"}

if [ ! -x "$venv/bin/mpiexec" ]; then
    echo "!! There is no MPI here: NOTHING was tested on 2 or 3 ranks." >&2
    [ -z "${CI:-}" ]
    exit
fi
marks=([2]="mpi" [3]="mpi and three_ranks")
for ranks in 2 3; do
    echo "== tests on $ranks ranks"
    if [ "$ranks" -gt "$(getconf _NPROCESSORS_ONLN)" ] && [ ! -e "$venv/bin/mpiexec.hydra" ]; then
        # Unlike the wheel's, conda-forge's MPICH holds its core for milliseconds while it waits.
        export MPIR_CVAR_ENABLE_HEAVY_YIELD=1
    fi
    # Status 5 says that no test was selected, which is fine for a chosen part of the suite.
    limited 900 mpiexec -n "$ranks" python -m pytest -q -p no:cacheprovider \
        -m "${marks[ranks]} and not slow" ${chosen[@]+"${chosen[@]}"} </dev/null || [[ $? = 5 && $# -gt 1 ]]
done
