PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PARALLEL := -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo quick test soak soak-feed soak-inventory soak-hypothesis lint bench fuzz clean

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

bench: $(READY)
	$(BIN)/python -m tests.benchmarks $(ARGS)

fuzz:
	$(PYTHON) -m tests.fuzz $(ARGS)

clean:
	rm -rf $(VENV) .bench .fuzz build dist *.egg-info
	find venuekit \( -name '*.so' -o -name '*.c' \) -delete

# An editable install, made again whenever the compiled code or the dependencies change.
$(READY): pyproject.toml setup.py $(wildcard venuekit/*/*.pyx venuekit/*/*.pxi venuekit/*/*.h)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "venuekit needs Python 3.11 or later: make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet 'pip>=25.1'
	$(BIN)/python -m pip install --quiet --editable '.[all]' --group dev
	touch $@
