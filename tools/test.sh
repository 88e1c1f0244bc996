#!/usr/bin/env bash
# Installs what the tests need and runs them all. Arguments go to cargo test.
# The tests mount filesystems and loop devices, so they run as root.
set -euo pipefail
cd "$(dirname "$0")/.."

tools/install-deps.sh run test
tools/install-suites.sh
if ((EUID != 0)); then
    host=$(rustc --print host-tuple | tr 'a-z-' 'A-Z_')
    export "CARGO_TARGET_${host}_RUNNER=sudo --preserve-env"
fi
cargo test --locked "$@"
