#!/usr/bin/env bash
# Prints the path of a program whose Debian package would start a service if it were installed.
# Unless the machine has the program, the package is only unpacked, under target/.
# Usage: tools/lib/unpack.sh /usr/bin/PROGRAM PACKAGE...   (the first package that apt knows is taken)
set -euo pipefail
program=$1
shift
cache=$(realpath "$(dirname "$0")/../..")/target/unpacked
unpacked=$cache/$(basename "$program")

download() {
    for package in "$@"; do
        apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$package" 2>/dev/null && return
    done
    return 1
}

if [[ -x $program ]]; then
    echo "$program"
    exit
fi
mkdir -p "$cache"
exec 9>"$unpacked.lock"
flock 9
if [[ ! -x $unpacked$program ]]; then
    work=$(mktemp -d "$cache/work.XXXXXX")
    trap 'rm -rf "$work"' EXIT
    cd "$work"
    if ! download "$@" && ! { apt-get update -qq && download "$@"; }; then
        echo "cannot download any of: $*; install $program yourself" >&2
        exit 1
    fi
    dpkg-deb --extract ./*.deb root
    mv --no-target-directory root "$unpacked"
fi >&2
echo "$unpacked$program"
