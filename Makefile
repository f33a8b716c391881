PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-long test-backends lint docs notebooks

demo: .venv/.installed
	$(BIN)/python recipes/imagenet_resnet50_shared.py

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: .venv/.installed-dev .venv/mediapipe
	MEDIAPIPE_PATH=$(CURDIR)/.venv/mediapipe $(BIN)/pytest -n 2 --dist worksteal -m slow

test-long: .venv/.installed-dev
	$(BIN)/pytest -m long

test-backends: test-on-jax test-on-torch

# tests/conftest.py starts TensorFlow, so it is cut off. JAX spends most of its time compiling.
test-on-%: .venv/.installed-backends
	KERAS_BACKEND=$* JAX_DISABLE_MOST_OPTIMIZATIONS=1 \
		$(BIN)/pytest --confcutdir tests/backends tests/backends/test_backends.py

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
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed

.venv/.installed-backends: .venv/.installed-dev
	$(BIN)/pip install --quiet jax torch==2.13.0
	touch $@

# Apart from the rest, since its pins clash with TensorFlow's.
.venv/mediapipe: | $(BIN)/python
	$(BIN)/pip install --quiet --no-deps --target $@ 'mediapipe>=1.5,<2' opencv-python-headless
