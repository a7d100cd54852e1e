# Everything here needs only Python 3.11+ and make. The environment is made from the pinned versions.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP_INSTALL = $(BIN)/python -m pip install --disable-pip-version-check
INSTALL = $(PIP_INSTALL) --quiet --constraint constraints.txt --editable

.PHONY: map paper studies test lint benchmark

map: $(VENV)/.base
	$(BIN)/mfcjax run studies/peaking_map.toml

paper: $(VENV)/.base
	$(BIN)/python studies/paper

studies: paper
	$(BIN)/python studies/check_manual.py

test: $(VENV)/.test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/pyright --pythonpath $(BIN)/python

benchmark: $(VENV)/.benchmark
	$(BIN)/python benchmarks/workload.py

$(VENV)/.base: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mfcjax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.benchmark: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) ".[$*]"
	@touch $@
