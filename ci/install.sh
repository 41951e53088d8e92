#!/usr/bin/env bash
# Install the last commit as users do, outside the checkout, and run the demo there.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

lanes() { PYTHONPATH="$root/ci" python3 -c "import lanes; print($1 or '')"; }
oldest=$(lanes "lanes.find_python((3, 11))")
with_wheel=$(lanes "getattr(lanes.wheel(), 'python', None)")
cd "$work"

install() {
    "$1/bin/pip" uninstall -qy ltpfloq 2>/dev/null
    "$1/bin/pip" install "$2" >pip.log 2>&1 || { cat pip.log && false; }
}

# demo EXPECTED COMMAND...: the demo names the expected engine, finds the slowest mode, writes a model.
demo() {
    rm -f ltpfloq-demo.npz
    timeout 600 "${@:2}" demo --size 16 --quiet </dev/null | tee demo.log
    grep -q "$1" demo.log
    grep -q -e "-0.408517" demo.log
    test -s ltpfloq-demo.npz
}

git clone -q "$root" source
"$oldest" -m venv plain
plain/bin/pip wheel --no-deps -w dist ./source >pip.log 2>&1 || { cat pip.log && false; }
wheel=$(echo "$work"/dist/ltpfloq-*.whl)
plain/bin/python -m zipfile -l "$wheel" >contents.log
grep -q "^ltpfloq/py.typed" contents.log
grep -q "dist-info/licenses/LICENSE" contents.log
# Older pips take a URL after "name @" only if it has a host.
sources=("file://$wheel" "git+file://localhost$work/source")

for source in "${sources[@]}"; do
    echo "== pip install $source, on $(plain/bin/python --version)"
    install plain "$source"
    demo "scipy engine" plain/bin/ltpfloq
done

if [ -z "$with_wheel" ]; then
    echo "!! The PETSc wheel does not fit this machine: the petsc extra was NOT checked." >&2
    exit
fi
"$with_wheel" -m venv parallel
for source in "${sources[@]}"; do
    echo "== pip install 'ltpfloq[petsc] @ $source', on $(parallel/bin/python --version)"
    install parallel "ltpfloq[petsc] @ $source"
    demo "petsc engine, 2 ranks" parallel/bin/mpiexec -n 2 parallel/bin/ltpfloq
done
