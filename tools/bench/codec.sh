#!/usr/bin/env bash
# Measures the erasure codes against ISA-L, which it installs from Debian if needed.
# Usage: tools/bench/codec.sh [KIB_PER_NODE]
set -euo pipefail
cd "$(dirname "$0")/../.."

tools/setup/install-deps.sh codec
cargo build --quiet --release --locked --manifest-path tools/bench/codec/Cargo.toml \
    --target-dir target/codec-bench
lscpu | sed -n 's/^Model name: *//p'
dpkg-query --show --showformat 'ISA-L ${Version}\n' libisal-dev
target/codec-bench/release/codec-bench "$@"
