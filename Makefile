PYTHON ?= python3
TORCH := torch==2.13.0
DEMO := .venv-demo
DEV := .venv
INSTALL := install --quiet --no-compile --disable-pip-version-check
# Packages are installed without bytecode, so Python must be free to keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo gpu test lint docs package

demo: $(DEMO)/installed
	@$(DEMO)/bin/torchbellman fit --config configs/van_drivers.yaml

test: $(DEV)/installed
	$(DEV)/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

gpu: $(DEV)/installed
	$(DEV)/bin/pytest -q --all --device cuda tests/engines/test_gpu_kernels.py tests/layer/test_devices.py
	$(DEV)/bin/python -m benchmarks.on_gpu

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

docs: $(DEV)/installed
	$(DEV)/bin/mkdocs build --strict

package:
	bash .ci/check-package $(PYTHON) $(TORCH) $(FROM)

$(DEMO)/installed: TARGET := .
$(DEV)/installed: TARGET := .[dev]
%/installed: pyproject.toml
	@echo "Installing into $*"
	@$(PYTHON) -m venv $*
	@$*/bin/pip $(INSTALL) $(TORCH)
	@$*/bin/pip $(INSTALL) --editable "$(TARGET)"
	@touch $@
