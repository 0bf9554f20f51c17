#!/usr/bin/env bash
# Run the tests with each direct dependency at the lowest version that pyproject.toml allows, except
# torch and Triton. Any arguments are a command to run them under.
set -euo pipefail
cd "$(dirname "$0")/.."
env=.venv-lowest

python3 -m venv --clear $env
.venv/bin/uv pip compile pyproject.toml --quiet --resolution lowest-direct --only-binary :all: \
    --annotation-style line | grep 'fairneg (pyproject.toml)' | grep -v '^torch==' >$env/pins.txt
grep -E '^(torch|triton)==' constraints.txt >>$env/pins.txt
$env/bin/pip install --quiet --constraint $env/pins.txt --config-settings editable_mode=compat \
    --editable ".[dev]"
"$@" $env/bin/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder \
    -m "not cluster and not slow"
