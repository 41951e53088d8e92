# Sourced by the other scripts, whose first argument is the virtual environment (default .venv).
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=$(cd "${1:-.venv}" && pwd)
export PATH="$venv/bin:$PATH" OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
# There may be more ranks than cores, so a rank that waits must give up its core.
export OMPI_MCA_mpi_yield_when_idle=1
export OMPI_MCA_hwloc_base_binding_policy=none OMPI_MCA_ess_singleton_isolated=1

# side_by_side SECONDS PYTEST_ARGUMENTS...: one worker a core. Ranks that a test starts must then
# sleep while they wait, which makes each message slower, so it is not asked of MPICH elsewhere.
side_by_side() {
    MPIR_CVAR_ENABLE_HEAVY_YIELD=1 limited "$1" \
        python -m pytest -q -n auto --maxprocesses 8 --dist worksteal "${@:2}"
}

# limited SECONDS COMMAND...: a deadlock fails instead of hanging.
limited() {
    local seconds=$1 status=0
    shift
    if ! command -v timeout >/dev/null; then
        "$@"
        return
    fi
    timeout --foreground --kill-after 20 "$seconds" "$@" || status=$?
    if [ "$status" = 124 ]; then echo "stopped after $seconds s: $*" >&2; fi
    return "$status"
}
