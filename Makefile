PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv/oldest
# Most of what is installed is never imported, so Python compiles the rest at its first use.
INSTALL := install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
IN_PARALLEL := -n 2 --dist worksteal --durations 20

.PHONY: demo test test-slow test-long test-backends test-oldest lint docs notebooks

demo: .venv/.installed
	$(BIN)/python recipes/imagenet_resnet50_shared.py

test: .venv/.installed-dev
	$(BIN)/pytest $(IN_PARALLEL)

test-slow: .venv/.installed-dev .venv/mediapipe
	MEDIAPIPE_PATH=$(CURDIR)/.venv/mediapipe $(BIN)/pytest $(IN_PARALLEL) -m slow

test-long: .venv/.installed-dev
	$(BIN)/pytest $(IN_PARALLEL) -m long

test-backends: test-on-jax test-on-torch

# tests/conftest.py starts TensorFlow, so it is cut off. JAX spends most of its time compiling.
test-on-%: .venv/.installed-backends
	KERAS_BACKEND=$* JAX_DISABLE_MOST_OPTIMIZATIONS=1 \
		$(BIN)/pytest --durations 5 --confcutdir tests/backends tests/backends/test_backends.py

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest $(IN_PARALLEL)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/mkdocs build --strict

notebooks: .venv/.installed-dev
	$(BIN)/python notebooks/store_outputs.py notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable '.[dev]'
	touch $@ .venv/.installed

.venv/.installed-backends: .venv/.installed-dev
	$(BIN)/pip $(INSTALL) jax torch==2.13.0
	touch $@

$(OLDEST)/.installed: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python .ci/oldest.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip $(INSTALL) --constraint $(OLDEST)/constraints.txt --editable '.[dev]'
	touch $@

# Apart from the rest, since its pins clash with TensorFlow's.
.venv/mediapipe: | $(BIN)/python
	$(BIN)/pip $(INSTALL) --no-deps --target $@ 'mediapipe>=1.5,<2' opencv-python-headless
