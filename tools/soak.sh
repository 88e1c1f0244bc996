#!/usr/bin/env bash
# Runs the simulator on all cores until it has survived a number of crashes, and prints what it did.
#
#   tools/soak.sh [CRASHES [FIRST_SEED]]   100,000 crashes from seed 0 by default
#   tools/soak.sh --replay SEED            one seed, step by step
#
# MENDFS_SIM_PROFILE=release is faster, and leaves out the checks for overflow.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ ${1:-} == --replay && ${2:-} =~ ^[0-9]+$ ]]; then
    export MENDFS_SIM_REPLAY=$2
elif [[ ${1:-0}${2:-0} =~ ^[0-9]+$ ]]; then
    export MENDFS_SIM_CRASHES=${1:-100000} MENDFS_SIM_FIRST_SEED=${2:-0}
else
    echo "usage: tools/soak.sh [CRASHES [FIRST_SEED]] | --replay SEED" >&2
    exit 2
fi
cargo test --locked --profile "${MENDFS_SIM_PROFILE:-test}" --lib -- --exact sim::nothing_synced_is_lost --nocapture
