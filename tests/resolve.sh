#!/usr/bin/env bash
# Check that the pins can be installed from the public wheels. This reads only their metadata, and
# unlike pip, uv prefers no build that happens to lie on this machine.
set -euo pipefail
uv=${1:-uv}
export MACOSX_DEPLOYMENT_TARGET=14.0

resolve() {
    "$uv" pip compile pyproject.toml --quiet --constraint constraints.txt --only-binary :all: \
        --python-platform "$1" --python-version "$2" "${@:3}" >/dev/null
    echo "The pins resolve for Python $2 on $1."
}
resolve x86_64-manylinux_2_28 3.11.0 --all-extras
resolve x86_64-manylinux_2_28 3.13 --all-extras
resolve aarch64-manylinux_2_28 3.12
resolve aarch64-apple-darwin 3.12
