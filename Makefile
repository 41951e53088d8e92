# Every target does its own set-up, once. LANE is auto, own, wheel, debian or scipy.
PYTHON ?= python3
VENV ?= .venv
LANE ?= auto

SETUP = @$(PYTHON) ci/bootstrap.py --venv $(VENV) --lane $(LANE)
TWO_RANKS = $$(test -x $(VENV)/bin/mpiexec && echo $(VENV)/bin/mpiexec -n 2)

.PHONY: demo test test-slow lint bench accuracy setup

demo:
	$(SETUP)
	$(TWO_RANKS) $(VENV)/bin/ltpfloq demo $(ARGS)

test:
	$(SETUP) test
	@ci/test.sh $(VENV) $(ARGS)

test-slow:
	$(SETUP) test
	@ci/test-slow.sh $(VENV) $(ARGS)

lint:
	$(SETUP) lint test
	@ci/lint.sh $(VENV)

bench:
	$(SETUP) bench
	PATH="$(abspath $(VENV))/bin:$$PATH" python -m benchmarks $(ARGS)

accuracy:
	$(SETUP) bench
	PATH="$(abspath $(VENV))/bin:$$PATH" python -m benchmarks.accuracy $(ARGS)

setup:
	$(SETUP)
