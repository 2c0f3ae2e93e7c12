BIN := .venv/bin
# Test workers already fill the cores; BLAS threads on top of them only contend.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1
# .ci/install leaves the tools' modules to be byte-compiled on first use, which has to be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-engines test-slow calibrate lint docs bench check-wheel check-install

demo:
	@sh .ci/install
	$(BIN)/spatial-zoo compare --priors adaptive

test:
	@sh .ci/install dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 $(ARGS)

test-engines:
	@sh .ci/install dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 -m engines $(ARGS)

test-slow:
	@sh .ci/install dev
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 -m slow $(ARGS)

calibrate:
	@sh .ci/install dev
	$(ONE_THREAD) $(BIN)/python -m tests.calibration $(ARGS)

lint:
	@sh .ci/install dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Always from scratch: Sphinx reports a broken link only in the pages that it reads again.
docs:
	@sh .ci/install docs
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/site/doctrees . build/site/html
	@echo "The manual is in build/site/html/index.html"

bench:
	@sh .ci/install bench
	$(BIN)/python -m benchmarks $(ARGS)

check-wheel:
	@sh .ci/install dev
	$(BIN)/python .ci/check_package.py

# For example: make check-install PYTHONS="python3.12 python3.13"
check-install:
	@sh .ci/install dev
	$(BIN)/python .ci/check_package.py $(or $(PYTHONS),$(BIN)/python)
