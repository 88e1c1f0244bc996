#!/usr/bin/env bash
# Measures the erasure codes against ISA-L, which it installs from Debian if needed.
# Usage: tools/bench-codec.sh [KIB_PER_NODE]
set -euo pipefail
cd "$(dirname "$0")/.."

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

if [[ $(dpkg-query --show --showformat '${db:Status-Status}' libisal-dev 2>/dev/null) != installed ]]; then
    as_root apt-get update -qq >&2
    as_root apt-get install -qq --yes --no-install-recommends libisal-dev >&2
fi

cargo build --quiet --release --locked --manifest-path tools/codec-bench/Cargo.toml \
    --target-dir target/codec-bench
lscpu | sed -n 's/^Model name: *//p'
dpkg-query --show --showformat 'ISA-L ${Version}\n' libisal-dev
target/codec-bench/release/codec-bench "$@"
