# Every target makes the environment that it needs, in .venv. It takes Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --dist loadfile --no-loadscope-reorder

# uv installs no bytecode. If none may be written either, every command takes seconds to start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo install test quick lint soak fuzz bench data constraints

help:  ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

demo: $(VENV)/.base  ## Decide a generated stream through Kafka, with five policies
	@$(BIN)/stream-matcher demo

install: $(VENV)/.base  ## Install the command, as .venv/bin/stream-matcher

# The workers' loops are compiled first, or the first tests would all compile them at once. Tests of
# Kafka wait much of the time, so three processes suit two cores.
test: $(VENV)/.dev  ## Run the tests; ARGS go to pytest
	$(BIN)/python -m stream_matcher.service.worker.warm_up
	$(PYTEST) --numprocesses 3 $(ARGS)

quick: $(VENV)/.dev  ## Run the fast tests that need no Kafka; ARGS go to pytest
	$(PYTEST) --numprocesses 2 -m "not kafka and not slow" $(ARGS)

lint: $(VENV)/.dev  ## Check style, types and the direction of imports
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: $(VENV)/.dev  ## Run the long fault suite; it takes ARGS
	$(BIN)/python -m tests.faults.soak $(ARGS)

fuzz: $(VENV)/.fuzz  ## Fuzz each parser for ten minutes; ARGS="dates --seconds 60" narrows it
	$(BIN)/python -m tests.fuzz $(ARGS)

bench: $(VENV)/.bench  ## Measure the service against its peers; it takes ARGS
	$(BIN)/python -m benchmarks.service $(ARGS)

data: $(VENV)/.data  ## Build the markets of four real logs, in build/data
	$(BIN)/python -m benchmarks.data

constraints: $(BIN)/uv  ## Pin what pyproject.toml asks for; ARGS=--upgrade moves the pins
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --quiet \
		--no-annotate --custom-compile-command "make constraints" -o constraints.txt $(ARGS)

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	@echo "Making $(VENV)..." >&2
	@$(PYTHON) -m venv $(VENV)
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

# uv is several times as fast as pip, but reads none of its settings. So it is given pip's index,
# and pip takes over if it fails all the same.
$(VENV)/.base $(VENV)/.dev $(VENV)/.bench $(VENV)/.data $(VENV)/.fuzz: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/uv
	@echo "Installing into $(VENV)..." >&2
	@index=$${PIP_INDEX_URL:-$$($(BIN)/python -m pip config get global.index-url 2>/dev/null)}; \
	[ -z "$$index" ] || export UV_DEFAULT_INDEX="$${UV_DEFAULT_INDEX:-$$index}"; \
	set -- --quiet --constraint constraints.txt --editable '.$(if $(filter base,$*),,[$*])'; \
	$(BIN)/uv pip install --python $(BIN)/python "$$@" || $(BIN)/python -m pip install "$$@"
	@touch $@
