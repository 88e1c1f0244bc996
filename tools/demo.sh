#!/usr/bin/env bash
# The main job, in a scratch folder: mount, copy, lose a disk, repair it, lose two more.
# Usage: tools/demo.sh [TREE]    TREE is the directory to copy in; the default is /usr/include.
set -euo pipefail
tree=$(realpath "${1:-/usr/include}")
cd "$(dirname "$0")/.."

step() { printf '\n== %s\n' "$*"; }

step "build"
tools/setup/install-deps.sh run
cargo build --release --locked
PATH=$(realpath "${CARGO_TARGET_DIR:-target}")/release:$PATH

scratch=$(mktemp -d)
clean_up() {
    cd /
    if mountpoint --quiet "$scratch/pool"; then fusermount3 -u -z "$scratch/pool"; fi
    # This waits for the daemon's last commit.
    mendfs status "$scratch"/disk? >/dev/null 2>&1 || true
    rm -rf "$scratch"
}
trap clean_up EXIT
cd "$scratch"
mkdir disk{1..6} pool

# Mounting again empties the kernel's cache, so that every byte comes from the disks.
remount() {
    fusermount3 -u pool
    mendfs mount disk{1..6} pool
}

verify() {
    diff --recursive --no-dereference "$tree" pool/tree
    cmp large pool/large
    echo "all $(find pool -type f | wc -l) files are intact"
}

step "make a 4+2 pool and mount it"
mendfs init disk{1..6}
mendfs mount disk{1..6} pool

step "copy $tree and a large file"
head -c 256M /dev/urandom >large
cp -a "$tree" pool/tree
cp large pool/
remount

step "delete disk3 while the pool is mounted"
rm -rf disk3
verify
while mendfs status pool >/dev/null; do sleep 0.2; done
mendfs status pool || (($? == 3))

step "repair it"
mkdir disk3
mendfs repair --onto disk3 pool

step "lose disk1 and disk5"
rm -rf disk1 disk5
remount
verify
