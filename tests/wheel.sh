#!/usr/bin/env bash
# Build the wheel, install it in a new environment, and run an example from outside the checkout.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$python" -m build --outdir "$work/dist" "$(dirname "$0")/.." >"$work/build.log"
cd "$work"
"$python" -m venv env
env/bin/pip install --quiet dist/*.whl
env/bin/mlmf init wave
env/bin/mlmf check wave/campaign.toml --site slurm
env/bin/mlmf submit wave/campaign.toml --site pbs --dir submitted --dry-run
env/bin/mlmf run wave/campaign.toml
