PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test lint docs bench soak

demo: $(VENV)/installed-core
	$(RUN) experiments/demo.py

# BLAS threads that spin would take the core of the other worker.
test: $(VENV)/installed-test
	OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest -n 2 --dist loadfile $(TESTS)

lint: $(VENV)/installed-lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/installed-docs
	$(RUN) -m mkdocs build --strict

# Each peer is installed by itself, so that one that is not to be had is only skipped.
bench: $(VENV)/installed-core
	for peer in numba diffrax casadi nosnoc heyoka drake gymnasium mujoco-core mujoco-mjx; do \
	  $(RUN) -m pip install --quiet --only-binary :all: $$peer || echo "$$peer: not installed"; \
	done
	$(RUN) experiments/benchmarks/run_all.py

soak: $(VENV)/installed-test
	$(RUN) -m experiments.soak
	$(RUN) -m experiments.soak_controlled
	$(RUN) -m experiments.soak_friction
	$(RUN) -m experiments.soak_robots
	$(RUN) -m experiments.soak_contacts
	$(RUN) -m experiments.soak_gradients

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
