#!/usr/bin/env bash
# ci/lint.sh [VENV]: style, types and the import contracts.
source "$(dirname "$0")/environment.sh"

status=0
ruff check . || status=1
ruff format --check . || status=1
mypy || status=1
lint-imports --no-cache || status=1
exit "$status"
