#!/usr/bin/env bash
# Shows that the simulator can fail. It takes one safeguard at a time out of a copy of
# the source, and prints the seeds that notice. It fails if none does.
#
#   tools/soak/sabotage.sh [NAME...]   all of them by default
set -euo pipefail
cd "$(dirname "$0")/../.."

# Each is a file and the sed expression that breaks it.
declare -A sabotage=(
    # New rows are not synced before the record that refers to them.
    [sync]='src/store/commit/protocol.rs s/on_each(unsynced, Lane::Write, Disk::sync_shards);/drop(unsynced);/'
    # Overwritten rows go straight to their place.
    [journal]='src/store/chunk/closing.rs s/journaled: written.minus(&fresh),/journaled: partial.clone(),/;s/fresh: fresh.union(&changes.streamed),/fresh: whole.union(\&changes.streamed),/'
    # A shard is read whatever its stamp.
    [staleness]='src/disk/blocks.rs s/found == stamp || Some(found) == known.base/found > 0 || known.base.is_some() || stamp == 0/'
    # Checksums are believed whatever their stamp.
    [chain]='src/format/table.rs s/leaf.stamp == self.page_stamps.page. ||/page < PAGES ||/'
)

names=("$@")
((${#names[@]})) || names=(sync journal staleness chain)
# With a target directory of its own, or cargo would take the broken build for the real one.
copy=$PWD/target/sabotage
mkdir -p "$copy"
trap 'rm -rf "$copy/source"' EXIT

for name in "${names[@]}"; do
    read -r file expression <<<"${sabotage[$name]:?is not one of: ${!sabotage[*]}}"
    rm -rf "$copy/source"
    mkdir "$copy/source"
    git ls-files -z | xargs -0 cp --parents --target-directory "$copy/source"
    sed -i "$expression" "$copy/source/$file"
    if cmp -s "$file" "$copy/source/$file"; then
        echo "$name: $file has changed, and the expression no longer fits. Update tools/soak/sabotage.sh" >&2
        exit 1
    fi
    CARGO_TARGET_DIR=$copy "$copy/source/tools/soak.sh" 5000 >"$copy/$name.log" 2>&1 || true
    echo "without the $name:"
    if ! grep '^seed [0-9]*: ' "$copy/$name.log"; then
        echo "no seed failed. See $copy/$name.log" >&2
        exit 1
    fi
done
