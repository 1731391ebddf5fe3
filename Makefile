# Every target sets up what it needs in .venv. `make PYTHON=python3.12 ...` picks the interpreter.
PYTHON ?= python3
BIN := .venv/bin
# Many tests mostly wait, so even two cores keep this many workers going.
WORKERS ?= 6
TESTS ?= tests
# As in fecd itself, since numpy's idle threads would spin.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q
# Hundreds of processes start, and none should compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install compile dashboard reference lint bench check fuzz soak simulate-faults screenshot
.PHONY: test test-slow test-prepare test-collect
.PHONY: check-wheel check-floors check-install check-container check-systemd install-releases check-release ci-prepare

demo: install
	@echo "==> Running $(BIN)/fecd demo"
	@$(BIN)/fecd demo

install: .venv/.installed

compile: install
	$(BIN)/python -m fecd.daemons.warm

test: test-prepare
	@echo "==> Running all but the slow tests, which 'make test-slow' runs"
	$(PYTEST) -n $(WORKERS) --dist worksteal -m "not slow" $(TESTS)

test-slow: test-prepare
	$(PYTEST) -n $(WORKERS) --dist worksteal -m slow $(TESTS)

test-prepare: .venv/.test
	@echo "==> Compiling for this CPU, which takes a minute the first time"
	@$(MAKE) --silent --jobs=2 compile test-collect

# Otherwise every worker would make the tests' bytecode at once. The real run reports any error.
test-collect: .venv/.test
	@$(PYTEST) --collect-only $(TESTS) >/dev/null || true

lint: .venv/.lint .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(PARTS)

check: test-slow
	$(BIN)/pytest -q -s checks --ignore-glob "*_soak.py" --ignore-glob "*/test_release*.py" \
		--ignore checks/test_systemd.py

dashboard: .venv/.test
	$(BIN)/python deploy/grafana/dashboard.py

reference: install
	$(BIN)/python -m rig.reference

soak: .venv/.test
	$(BIN)/pytest -q -s checks/test_soak.py checks/test_drop_box_soak.py

fuzz: install
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m checks.fuzz
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m checks.fuzz_frames
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m checks.fuzz_deframer

simulate-faults: .venv/.test
	$(BIN)/python -m checks.faults --schedules 20000

screenshot: .venv/.test
	$(BIN)/python -m checks.screenshot

# The environment first and whole, so that no step finds it half installed. uv takes a tenth
# of pip's time, but does not read pip's settings, such as a mirror.
ci-prepare: | $(BIN)/pip
	$(BIN)/pip install -q uv && $(BIN)/uv pip install -q --python $(BIN)/python -e '.[test,lint]' \
		|| $(BIN)/pip install -q --no-compile -e '.[test,lint]'
	@touch .venv/.installed .venv/.test .venv/.lint
	$(MAKE) compile lint

check-wheel: | $(BIN)/pip
	$(BIN)/python -m checks.install wheel

check-floors: | $(BIN)/pip
	$(BIN)/python -m checks.install wheel --floors

check-install: install
	$(BIN)/python -m checks.install

install-releases: .venv/.test
	$(BIN)/python -m rig.release

check-release: .venv/.test install-releases
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup checks/test_release*.py

check-container: .venv/.container
	$(BIN)/python -m checks.container

check-systemd: .venv/.test
	$(BIN)/pytest -q checks/test_systemd.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fecd needs Python 3.11 or later")'
	@echo "==> Making a Python environment in .venv"
	@$(PYTHON) -m venv .venv

# pip would make bytecode on one core, and also of numba's and numpy's own tests. Like pip, this
# passes over a file that does not compile.
.venv/.installed: pyproject.toml | $(BIN)/pip
	@echo "==> Installing fecd and its libraries there"
	@$(BIN)/pip install --no-compile -e .
	@echo "==> Making their bytecode, so that commands start quickly"
	@$(BIN)/python -m compileall -qq -j 0 -x /tests/ fecd .venv/lib || true
	@touch $@

# The tests import little of their libraries, and make the bytecode of that as they go.
.venv/.test: pyproject.toml | $(BIN)/pip
	@echo "==> Installing fecd and the libraries of its tests in .venv"
	@$(BIN)/pip install -q --no-compile -e '.[test]'
	@touch .venv/.installed $@

.venv/.lint .venv/.bench .venv/.container: .venv/.%: .venv/.installed
	$(BIN)/pip install -q -e '.[$*]'
	@touch $@
