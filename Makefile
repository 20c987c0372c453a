# `make demo` and `make test` set everything up themselves, in .venv.
# To choose the interpreter: make install PYTHON=/path/to/python3.12

BIN := .venv/bin
SUITABLE := import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 12))
# A pyenv shim can be on the path and still fail, so every candidate is tried out.
CANDIDATES := $(or $(PYTHON),python3.12 python3.13 python3 python3.14 python \
	"$${PYENV_ROOT:-$$(pyenv root 2>/dev/null || echo ~/.pyenv)}"/versions/3.*/bin/python \
	~/.local/share/uv/python/*/bin/python3 /usr/local/bin/python3.?? /usr/bin/python3.?? \
	/opt/conda/bin/python)

.PHONY: install demo test lint bench meshes

install: .venv/installed

$(BIN)/pip:
	@for python in $(CANDIDATES); do \
		if "$$python" -c '$(SUITABLE)' 2>/dev/null; then \
			echo "Creating .venv with $$python"; exec "$$python" -m venv .venv; \
		fi; \
	done; \
	echo "qpat_fem needs Python 3.12 or later with its venv module, and none was found." >&2; \
	echo "Install one (apt install python3.12-venv, pyenv install 3.12, or" >&2; \
	echo "conda create -n qpat python=3.12), then: make install PYTHON=/path/to/python" >&2; \
	exit 1

.venv/installed: pyproject.toml | $(BIN)/pip
	@command -v $(firstword $(CC)) >/dev/null || { \
		echo "FEniCSx compiles forms at run time. Install a C compiler: apt install gcc" >&2; \
		exit 1; }
	@test -f "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" \
		|| echo "Python's headers are missing, and compiling forms needs them: apt install python3-dev" >&2
	@echo "Installing qpat_fem and FEniCSx into .venv. This takes a minute or two."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@$(BIN)/python -c 'from mpi4py import MPI; import dolfinx' || { \
		echo "DOLFINx does not load. Its wheel needs Linux on x86-64; elsewhere use" >&2; \
		echo "environment.yml. If MPI crashed, try: export UCX_TLS=self,sm,tcp" >&2; \
		exit 1; }
	@touch $@

demo: install
	$(BIN)/qpat demo -o results/demo --overwrite

test: install
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: install
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[bench]'
	$(BIN)/python benchmarks/run.py

meshes: install
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[meshes]'
	$(BIN)/python meshes/generate.py
