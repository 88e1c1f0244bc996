#!/usr/bin/env bash
# Runs the stress of tests/mount/stress for long: threads on a real mount, beside upkeep and kills. Needs root.
#
#   [MENDFS_STRESS_SECONDS=3600] [MENDFS_STRESS_SEED=N] tools/soak/stress.sh
#
# Each minute has a new pool and the next seed, which it prints. The first seed is random unless it is given.
set -euo pipefail
cd "$(dirname "$0")/../.."

((EUID == 0)) || { echo "this mounts filesystems; run it as root" >&2; exit 2; }
export MENDFS_STRESS_SECONDS=${MENDFS_STRESS_SECONDS:-3600} MENDFS_STRESS_SEED=${MENDFS_STRESS_SEED:-$RANDOM$RANDOM}
tools/setup/install-deps.sh run
cargo test --locked --test mount -- --nocapture stress::threads
