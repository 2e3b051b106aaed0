#!/usr/bin/env bash
# Build the wheel, install it in a new environment, and run the docs and the examples with it.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$python" -m build --outdir "$work/dist" . >"$work/build.log"
"$python" -m venv "$work/env"
"$work/env/bin/pip" install --quiet --no-compile "$work"/dist/*.whl ipykernel
MLMF_INSTALLED=$work/env "$python" -m pytest -m installed -n 2 --dist loadgroup -q --durations 10 tests/docs
