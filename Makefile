PYTHON ?= python3
BIN := .venv/bin
# Ray runs with no network but loopback wherever the system allows that. CI insists on it.
ISOLATION ?= --if-possible
SELECTION ?= not slow
OFFLINE := $(BIN)/python .ci/offline.py $(ISOLATION)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# Bytecode on every core, and none for tests or for Ray's libraries. As under pip, a file that does not compile is let be.
COMPILE := $(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests/|/ray/(data|llm|rllib|serve|train|tune)/' .venv/lib || true

.PHONY: demo test test-slow test-lowest lint

demo: .venv/.installed
	$(BIN)/slabagg fit example:penguins --label sex --out out/model --overwrite
	$(BIN)/slabagg report out/model
	$(BIN)/slabagg run example:penguins --label sex --out out/default --overwrite
	$(BIN)/slabagg report out/default
	$(OFFLINE) $(BIN)/slabagg run example:diabetes --label sex --features s3 \
		--method enumerate --prior paper --workers 2 --out out/enumerated --overwrite --verbose
	@printf '%s\n' '' \
		'Open in a browser:' \
		'  out/model/report.html      a fitted model: how well it predicts, and what matters' \
		'  out/default/report.html    the same rows predicted one by one, with the certificate' \
		'Then try your own table, or follow docs/fit.md:' \
		'  $(BIN)/slabagg fit YOUR.csv --label COLUMN --out out/mine' \
		'  $(BIN)/slabagg report out/mine'

# The tests that start Ray share one cluster, so loadgroup keeps them in one of the two processes.
# They start many processes, none of which would keep its bytecode where PYTHONDONTWRITEBYTECODE is set.
test: .venv/.installed-dev
	$(BIN)/python -m compileall -q slabagg
	$(OFFLINE) $(BIN)/pytest -q --numprocesses 2 --dist loadgroup -m '$(SELECTION)'

test-slow:
	$(MAKE) test SELECTION=slow

# The quick tests are those that start no Ray.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/constraints.txt --editable '.[dev]'
	.venv-lowest/bin/python .ci/offline.py $(ISOLATION) .venv-lowest/bin/pytest -q --numprocesses 2 -m 'not ray'

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.venv/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	$(COMPILE)
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	$(COMPILE)
	touch $@ .venv/.installed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "slabagg needs Python 3.11: set PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
