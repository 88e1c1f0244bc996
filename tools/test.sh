#!/usr/bin/env bash
# Installs what the tests need and runs them all. Arguments go to cargo test.
# The tests mount filesystems and loop devices, so they run as root.
set -euo pipefail
cd "$(dirname "$0")/.."

tools/setup/install-deps.sh run test
tools/setup/install-suites.sh
tools/setup/build-released.sh
if ((EUID != 0)); then
    host=$(rustc --print host-tuple | tr 'a-z-' 'A-Z_')
    export "CARGO_TARGET_${host}_RUNNER=sudo --preserve-env"
fi
# Many of the tests wait more than they work.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-6}
cargo test --locked "$@"
