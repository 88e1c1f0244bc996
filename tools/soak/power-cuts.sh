#!/usr/bin/env bash
# Cuts the power of pools under load, takes two disks away, and checks that nothing synced is lost.
# Usage, as root: tools/soak/power-cuts.sh [--cuts N] [--seed N]
# It builds the release binary, unless MENDFS names another.
set -euo pipefail
cd "$(dirname "$0")/../.."

tools/setup/install-deps.sh run power-cuts
[[ -v MENDFS ]] || cargo build --quiet --release --locked
exec python3 tools/soak/power-cuts/cuts.py --mendfs "${MENDFS:-target/release/mendfs}" "$@"
