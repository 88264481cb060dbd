# Each target makes the environment that it needs, in .venv.
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint tutorial benchmark install

demo: install
	$(BIN)/meas-anacal demo

test: install
	$(BIN)/pytest -n 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy python

tutorial: install
	$(BIN)/python examples/cluster.py
	$(BIN)/python examples/cosmic_shear.py

benchmark: install
	$(BIN)/pip install --quiet --editable '.[benchmark]'
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/quantum.py

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	test -x $(BIN)/pip || { python=$$(sh .ci/find-python) && "$$python" -m venv $(VENV); }
	@echo "Installing into $(VENV), which takes a few minutes."
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
