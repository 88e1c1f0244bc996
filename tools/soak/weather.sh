#!/usr/bin/env bash
# Runs verifying writers for long, while disks stall, slow down, fill up, vanish and return. Needs root.
#
#   [MENDFS_WEATHER_SECONDS=3600] [MENDFS_WEATHER_SEED=N] tools/soak/weather.sh
#
# Every two minutes there is a new pool and the next seed. The first seed is random unless it is given.
set -euo pipefail
cd "$(dirname "$0")/../.."

((EUID == 0)) || { echo "this mounts filesystems; run it as root" >&2; exit 2; }
export MENDFS_WEATHER_SECONDS=${MENDFS_WEATHER_SECONDS:-3600} MENDFS_WEATHER_SEED=${MENDFS_WEATHER_SEED:-$RANDOM$RANDOM}
tools/setup/install-deps.sh run test
cargo test --locked --test mount -- --nocapture endurance::weather
