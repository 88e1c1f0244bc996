#!/usr/bin/env bash
# Writes tests/fixtures/format-1-machines: simulated machines as the simulator of the release
# that wrote format 1 left them, each named for its state and code. src/sim/old_pools.rs starts from them.
# make-machines.patch makes that simulator save them. Ids and times differ from run to run.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=tools/lib/released.sh
source tools/lib/released.sh

tools/setup/install-deps.sh machines
checkout=$PWD/target/released/simulator machines=$PWD/tests/fixtures/format-1-machines
check_out_released "$checkout"
patch --directory "$checkout" --strip 1 <tools/package/make-machines.patch
cp src/sim/saved.rs "$checkout/src/sim/"

mkdir "$checkout/machines"
cargo test --locked --manifest-path "$checkout/Cargo.toml" --target-dir "$checkout-build" --lib sim::save -- --nocapture

rm -rf "$machines"
mkdir "$machines"
zstd --quiet -19 --output-dir-flat "$machines" "$checkout"/machines/*
# Of the two machines of each state and family, the smaller stays.
find "$machines" -type f -printf '%s %p\n' | sort --numeric-sort | while read -r _ path; do
    kind=${path%-*-*}
    if [[ ${kept:-} == *"<$kind>"* ]]; then rm "$path"; else kept+="<$kind>"; fi
done
rm -rf "$checkout" "$checkout-build"
du --summarize --bytes "$machines"
