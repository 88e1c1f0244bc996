#!/usr/bin/env bash
# Builds the release that wrote format 1 as target/released/mendfs, unless it is there.
# The tests of the migration have it write their pools.
# With --release it builds mendfs-format-1 for the benchmarks instead, and its package for the boot test.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tools/lib/released.sh
source tools/lib/released.sh

released=$PWD/target/released
if [[ ${1:-} == --release ]]; then
    [[ ! -x $released/mendfs-format-1 ]] || exit 0
    check_out_released "$released/source"
    # Most dependencies are the same, so the build folder is shared.
    CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
    export CARGO_TARGET_DIR
    mv "$("$released/source/tools/build-deb.sh" "$released")" "$released/mendfs-format-1.deb"
    cp "$CARGO_TARGET_DIR/release/mendfs" "$released/mendfs-format-1"
    rm -rf "$released/source"
    exit 0
fi
[[ ! -x $released/mendfs ]] || exit 0

check_out_released "$released/source"
# It writes only small pools, so the quickest build will do, but for the checksums.
export CARGO_PROFILE_DEV_DEBUG=false CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_INCREMENTAL=0
export CARGO_PROFILE_DEV_DEBUG_ASSERTIONS=false
cargo build --quiet --locked --manifest-path "$released/source/Cargo.toml" --target-dir "$released/build" \
    --config profile.dev.package.crc32fast.opt-level=2
mv "$released/build/debug/mendfs" "$released/mendfs"
rm -rf "$released/source" "$released/build"
