PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test compile lint bench-setup recompile clean

demo: $(VENV)/.demo
	$(BIN)/cardioresp demo $(ARGS)

test: compile
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

# Once, so that the test processes do not all compile the same kernels.
compile: $(VENV)/.test
	$(BIN)/python -c "from stream_adapters.host.compiling import compile_once; compile_once()"

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-setup: $(VENV)/.bench

recompile:
	find stream_engine adapters -name '*.nb[ci]' -delete

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cardioresp needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(addprefix $(VENV)/.,demo test lint bench): $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
