#!/usr/bin/env bash
# Installs mendfs from the .deb, from the packaged crate and from a git URL, and runs the main job with each.
# It needs root and a checkout with everything committed, and makes three release builds.
# The package is installed on this machine for a few seconds, and then purged.
set -euo pipefail
cd "$(dirname "$0")/../.."
checkout=$PWD
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$checkout/target}

((EUID == 0)) || { echo "run this as root" >&2; exit 2; }
if command -v mendfs >&2; then
    echo "mendfs is installed already; run this on a machine without it" >&2
    exit 2
fi
tools/setup/install-deps.sh run test
work=$(mktemp -d)
clean_up() {
    for mountpoint in "$work"/*/pool; do
        ! mountpoint -q "$mountpoint" || umount "$mountpoint"
    done
    dpkg --purge mendfs 2>/dev/null
    rm -rf "$work"
}
trap clean_up EXIT

# In a new folder: copy files in, lose a disk, repair it, lose two others and read the files.
main_job() (
    mkdir -p "$work/$1"/{disk{1..6},pool}
    cd "$work/$1"
    mendfs init disk*
    if [[ $1 == deb ]]; then
        echo "$PWD/disk* $PWD/pool fuse.mendfs allow_other,nofail 0 0" >fstab
        mount --fstab fstab -a
    else
        mendfs mount disk* pool
    fi
    [[ $(findmnt -no FSTYPE pool) == fuse.mendfs ]]
    cp -a "$work/tree" pool/
    umount pool
    rm -r disk2/*
    mendfs repair --onto disk2 disk*
    mendfs status disk*
    mendfs mount disk{1..4} pool
    diff -r "$work/tree" pool/tree
    umount pool
    echo "ok: $1, $(command -v mendfs)"
)

cp -a src "$work/tree"
head -c 50M /dev/urandom >"$work/tree/large"

dpkg --install "$(tools/build-deb.sh "$work")"
main_job deb
[[ -z $(dpkg --verify mendfs) ]]
man --where mendfs mendfs-repair
bash -c '. /usr/share/bash-completion/completions/mendfs && complete -p mendfs'
systemd-analyze verify mendfs@srv-pool.service mendfs-{scrub,snapshot}@srv-pool.{service,timer}
dpkg --purge mendfs
hash -r

cargo package --locked --no-verify
version=$(cargo pkgid | sed 's/.*[#@]//')
tar -xzf "$CARGO_TARGET_DIR/package/mendfs-$version.crate" -C "$work"
git clone --quiet --bare . "$work/mendfs.git"
cd "$work"
cargo install --locked --root crate --path "mendfs-$version"
PATH=$work/crate/bin:$PATH main_job crate
cargo install --locked --root git --git "file://$work/mendfs.git" mendfs
PATH=$work/git/bin:$PATH main_job git
