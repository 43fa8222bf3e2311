PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
LOWEST := .venv-lowest
BUILD_INPUTS := pyproject.toml setup.py $(wildcard venuekit/*/*.pyx venuekit/*/*.pxi venuekit/*/*.h)
PARALLEL := -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo quick test test-python test-lowest soak soak-feed soak-inventory soak-hypothesis lint bench fuzz clean

# Port 0 is a free one. On a terminal there is time to look around, and Ctrl-C to stop.
demo: $(READY)
	$(BIN)/venuekit demo --dashboard 127.0.0.1:0 --duration $$([ -t 1 ] && echo 5m || echo 30) $(ARGS)

quick: $(READY)
	$(BIN)/pytest $(PARALLEL) -m 'not realtime and not slow' $(ARGS)

# Real-time tests run afterwards and one at a time, because load can make them fail.
# With ARGS there is one plain run, since either half might otherwise select nothing.
test: $(READY)
ifdef ARGS
	$(BIN)/pytest $(ARGS)
else
	$(BIN)/pytest $(PARALLEL) -m 'not realtime'; first=$$?; $(BIN)/pytest -m realtime && exit $$first
endif

# `make test` in an environment of that Python's own: make test-python PYTHON=python3.14
test-python:
	tag=$$($(PYTHON) -c 'import sys; print(sys.implementation.cache_tag)') && $(MAKE) test VENV=.venv-$$tag

# The oldest pytest that users may have does not know every setting in pyproject.toml.
test-lowest: $(LOWEST)/.lowest
	$(LOWEST)/bin/pytest -W ignore::pytest.PytestConfigWarning $(ARGS)

soak: soak-feed soak-inventory soak-hypothesis

soak-feed: $(READY)
	$(BIN)/python -m tests.soak $(ARGS)

soak-inventory: $(READY)
	$(BIN)/python -m tests.inventory.simulation $(INVENTORY_ARGS)

soak-hypothesis: $(READY)
	$(BIN)/pytest -m hypothesis --hypothesis-profile=random

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports
	$(BIN)/python -m tests.docs.check_types

bench: $(READY)
	$(BIN)/python -m tests.benchmarks $(ARGS)

fuzz:
	$(PYTHON) -m tests.fuzz $(ARGS)

clean:
	rm -rf $(VENV) .venv-* .bench .fuzz build dist *.egg-info
	find venuekit \( -name '*.so' -o -name '*.c' \) -delete

# An editable install, made again whenever the compiled code or the dependencies change.
$(READY): $(BUILD_INPUTS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "venuekit needs Python 3.11 or later: make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet 'pip>=25.1'
	$(BIN)/python -m pip install --quiet --editable '.[all]' --group dev
	touch $@

# Every dependency and extra at the lowest version that pyproject.toml allows. The tools that only
# our tests use are current.
$(LOWEST)/.lowest: $(BUILD_INPUTS) | $(READY)
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --extra all \
		--output-file $(LOWEST)/versions.txt pyproject.toml
	$(BIN)/uv pip install --quiet --python $(LOWEST) --requirement $(LOWEST)/versions.txt \
		--editable . playwright pytest-xdist time-machine trustme websockets
	touch $@
