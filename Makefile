PYTHON ?= python3
BIN := .venv/bin

# Two workers share the cores, so their idle threads must sleep rather than spin.
PYTEST := OMP_WAIT_POLICY=PASSIVE $(BIN)/pytest -q -n 2

.PHONY: demo lint test quick benchmarks

demo: .venv/base
	$(BIN)/python examples/demo.py

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(PYTEST)

quick: lint
	$(PYTEST) -m "not slow"

benchmarks: .venv/dev
	for name in quantization transport histogram footprint layers; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; \
	done

.venv/base: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/dev: .venv/base
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
