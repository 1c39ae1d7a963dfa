PYTHON ?= python3
BIN := .venv/bin
PARTS := common config engine feeds publishers service store

.PHONY: demo test test-long quick lint typed bench clean

demo: .venv/.run
	$(BIN)/tickdex demo

test: .venv/.test
	@$(BIN)/python -m compileall -q api $(PARTS)
	$(BIN)/pytest -q -n 3 --dist worksteal -m "not long"

test-long: .venv/.test
	$(BIN)/pytest -q -n 3 --dist worksteal -m long

quick: .venv/.test
	$(BIN)/pytest -q -n 3 --dist worksteal -m "not slow"

lint: .venv/.lint typed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p tickdex
	cd build/typed && ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ONLY)

# mypy, import-linter and editors do not read package-dir, so they get the package as a folder of links.
typed:
	@mkdir -p build/typed/tickdex
	@find build/typed/tickdex -maxdepth 1 -type l ! -exec test -e {} \; -delete
	@for part in $(PARTS) api/*.py api/py.typed; do ln -sfn ../../../$$part build/typed/tickdex/$${part##*/}; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	@touch $@

.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[$*]'
	@touch $@

clean:
	rm -rf .venv build dist *.egg-info
