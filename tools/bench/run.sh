#!/usr/bin/env bash
# Measures mendfs beside its peers, which it installs from Debian. It needs root and a quiet machine.
# Usage: tools/bench/run.sh BENCHMARK, or --help to list them
set -euo pipefail
cd "$(dirname "$0")/../.."

tools/setup/install-deps.sh run bench
tools/setup/build-released.sh --release
cargo build --quiet --release --locked
PATH=$(realpath "${CARGO_TARGET_DIR:-target}")/release:$PWD/target/released:$PATH exec python3 -B tools/bench/main.py "$@"
