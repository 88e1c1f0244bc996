#!/usr/bin/env bash
# Runs the tests of the field and the codes on processors that this machine is not:
#   portable  x86-64 without AVX2, under QEMU
#   avx2      x86-64 with AVX2, under QEMU
#   neon      AArch64, under QEMU
# It needs Debian 12 on x86-64. It installs QEMU and a cross linker if they are missing.
# A second Rust compiler is only unpacked, under target/.
# Usage: tools/package/test-kernels.sh [portable|avx2|neon]...
set -euo pipefail
cd "$(dirname "$0")/../.."

scratch=$PWD/target/test-kernels
root=$scratch/root
export PATH=$PATH:$root/usr/bin:$root/bin
export LD_LIBRARY_PATH=$root/usr/lib/x86_64-linux-gnu:$root/lib/x86_64-linux-gnu:$root/usr/lib

# apt-get with lists and a cache of its own, so that the system's stay as they are.
private_apt() {
    apt-get -qq -o Dir::State::Lists="$scratch/lists" -o Dir::Cache="$scratch/cache" \
        -o APT::Architectures::=amd64 -o APT::Architectures::=arm64 \
        -o APT::Sandbox::User="$(id -un)" -o Debug::NoLocking=true "$@"
}

# Unpacks packages into $root, with those of their dependencies that the system lacks.
# A package of another architecture is only data here, and comes without dependencies.
unpack() {
    local package archive archives=$scratch/cache/archives
    mkdir -p "$scratch/lists/partial" "$archives/partial" "$scratch/unpacked"
    for package; do
        [[ -e $scratch/unpacked/$package ]] && continue
        [[ -n ${lists_are_fresh:-} ]] || private_apt update
        lists_are_fresh=yes
        (cd "$archives" && private_apt download "$package")
        if [[ $package != *:* ]]; then
            private_apt install --download-only --yes --no-install-recommends "$package"
        fi
        for archive in "$archives"/*.deb; do
            dpkg --extract "$archive" "$root"
            rm "$archive"
        done
        touch "$scratch/unpacked/$package"
    done
}

# Builds the tests for a target, with flags for rustc, and sets $tests to the static program.
build_tests() {
    tests=$(RUSTFLAGS="-C target-feature=+crt-static ${2:-}" cargo test --quiet --release --locked \
        --lib --no-run --target "$1" --target-dir "$scratch/build" --message-format json-render-diagnostics \
        --manifest-path tools/bench/codec/Cargo.toml | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
}

# Fails unless the log shows that the tests passed, and with the kernel that was meant.
judge() {
    local log=$scratch/$1.log
    if grep -qi "the best set is $1" "$log" && grep -q '^test result: ok' "$log"; then
        echo "$1: $(grep '^test result' "$log")"
    else
        tail -n 40 "$log" >&2
        echo "$1: failed; the whole output is in $log" >&2
        exit 1
    fi
}

run_x86_64() {
    tools/setup/install-deps.sh emulator
    build_tests x86_64-unknown-linux-gnu
    qemu-x86_64 -cpu "$1" "$tests" --show-output
}

run_portable() { run_x86_64 Nehalem; }

run_avx2() { run_x86_64 max; }

# Debian's compiler, because its standard library for AArch64 comes as a package.
run_neon() {
    tools/setup/install-deps.sh emulator cross-linker
    unpack rustc-web libstd-rust-web-dev libstd-rust-web-dev:arm64
    RUSTC=$root/usr/bin/rustc build_tests aarch64-unknown-linux-gnu "-C linker=aarch64-linux-gnu-gcc"
    qemu-aarch64 "$tests" --show-output
}

(($#)) || set -- portable avx2 neon
mkdir -p "$scratch"
for kernel; do
    case $kernel in
    portable | avx2 | neon) "run_$kernel" >"$scratch/$kernel.log" ;;
    *)
        echo "usage: tools/package/test-kernels.sh [portable|avx2|neon]..." >&2
        exit 2
        ;;
    esac
    judge "$kernel"
done
