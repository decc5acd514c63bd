PYTHON ?= python3
BIN := .venv/bin

# The ROS wheels set their library path once per environment, and must not see a sourced ROS.
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE PYTHONPATH AMENT_PREFIX_PATH LD_LIBRARY_PATH
export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST

.PHONY: venv demo quick test style lint floors bench studies

# The acados wheel writes a CasADi without plugins over any that is there.
WHOLE_CASADI := pip install --quiet --force-reinstall --no-deps casadi

venv: .venv/installed

.venv/installed: setup.py
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[standalone]'
	$(BIN)/python -m $(WHOLE_CASADI)
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[standalone,cluster,vehicle,rotorpy,logs,dev]'
	touch $@

DEMO := results/demo-$(shell date +%Y%m%d-%H%M%S)

demo: venv
	$(BIN)/cbmpc run drone --episodes 30 --out $(DEMO)
	@echo "Open this report in a browser to see the flights:"
	@$(BIN)/cbmpc report "$$PWD/$(DEMO)"

style: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

lint: style
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

PYTEST := $(BIN)/pytest -n 2 --dist worksteal

quick: style
	$(PYTEST) -m 'not slow'

# Where Python is told to keep no bytecode, each process of a test would compile the package anew.
test: lint
	$(BIN)/python -m compileall -q cbmpc_ros
	$(PYTEST)

# The oldest Python, with the oldest version of each library. PyYAML's needs an old Cython to build.
OLDEST_PYTHON ?= python3.10
FLOOR_TESTS ?= test/config test/learning test/model test/mpc test/episodes test/fitting test/cli \
	test/native test/analysis/test_report.py test/tasks/test_tasks.py test/nodes/test_graph.py \
	test/nodes/test_visualiser_views.py test/robots/test_fields.py test/vehicles/test_frames.py

.venv-floors/installed: setup.py cbmpc_ros/libraries.py
	$(OLDEST_PYTHON) -m venv --clear .venv-floors
	(.venv-floors/bin/python -m cbmpc_ros.libraries && echo 'cython<3') > .venv-floors/floors.txt
	PIP_CONSTRAINT=.venv-floors/floors.txt .venv-floors/bin/python -m pip install --quiet \
		--editable '.[standalone,test]'
	PIP_CONSTRAINT=.venv-floors/floors.txt .venv-floors/bin/python -m $(WHOLE_CASADI)
	touch $@

# Old NumPy only warns where it reads an index in another way than new NumPy does.
floors: .venv-floors/installed
	.venv-floors/bin/pytest -W error::FutureWarning $(FLOOR_TESTS)

bench: .venv/installed-dev
	$(BIN)/python benchmarks/run.py

STUDY = $(BIN)/cbmpc study --methods thompson,nominal,guarded,adaptive --seed 2026

studies: venv
	$(STUDY) drone --experiments 100 --episodes 60 --out results/drone
	$(BIN)/cbmpc report results/drone
	$(STUDY) thermal --experiments 100 --episodes 40 --out results/thermal
	$(BIN)/cbmpc report results/thermal
