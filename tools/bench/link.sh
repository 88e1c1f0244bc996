#!/usr/bin/env bash
# Times the repair of one disk when all the others lie behind one shared, rate-limited link.
# The disks are sshfs mounts of a real sshd, each with a helper, and the new disk is local.
# Times are those of the whole command, and the kernel counts the bytes on the link. Needs root.
# Usage: tools/bench/link.sh [RATE [MIB_PER_DISK]]   (default: 100mbit 32; MENDFS=PROGRAM skips the build)
set -euo pipefail
export LC_ALL=C
rate=${1:-100mbit}
shard_mib=${2:-32}
[[ -z ${MENDFS:-} ]] || MENDFS=$(realpath "$MENDFS")
cd "$(dirname "$0")/../.."

((EUID == 0)) || { echo "run this as root" >&2; exit 2; }
tools/setup/install-deps.sh run test
if [[ -z ${MENDFS:-} ]]; then
    cargo build --release --locked
    MENDFS=$(realpath "${CARGO_TARGET_DIR:-target}/release/mendfs")
fi
work=$(mktemp -d)
mkdir "$work/host"
tools/lib/far-host.sh "$work/host" "$rate" &
sshd=$!
clean_up() {
    cd /
    for mountpoint in "$work"/*/{pool,d*}; do
        ! mountpoint -q "$mountpoint" || umount -l "$mountpoint"
    done
    kill "$sshd" || true
    rm -rf "$work"
}
trap clean_up EXIT
until [[ -e $work/host/pid ]]; do
    kill -0 "$sshd"
    sleep 0.1
done

wire_bytes() {
    awk '$1 == "lo:" { print $2 }' "/proc/$sshd/net/dev"
}

# Prints the seconds that a repair takes, and the bytes on the link for each byte rebuilt.
repair() {
    rm -rf new
    mkdir new
    local before started
    before=$(wire_bytes)
    started=$EPOCHREALTIME
    "$MENDFS" repair --json --force --onto new --rsh "$work/host/rsh" --remote-path "$MENDFS" "$@" >report 2>log ||
        { cat log >&2; exit 1; }
    grep -q '"helper_errors": \[\]' report || { cat log >&2; exit 1; }
    awk -v started="$started" -v ended="$EPOCHREALTIME" -v bytes=$(($(wire_bytes) - before)) \
        '/"bytes_rebuilt"/ { print ended - started, bytes / $2 }' report
}

compare() {
    local data=$1 parity=$2 disk disks=() helpers=() conventional low
    mkdir -p "$work/$data+$parity/pool"
    cd "$work/$data+$parity"
    # The pool is filled on the far side, which spares the link.
    seq -f far/d%g $((data + parity)) | xargs mkdir -p
    "$MENDFS" init --parity "$parity" far/d* >/dev/null 2>&1
    head -c $((data * shard_mib))M /dev/urandom >file
    "$MENDFS" mount far/d* pool
    cp file pool/
    umount pool
    "$MENDFS" status far/d* >/dev/null
    for disk in $(seq -f d%g 2 $((data + parity))); do
        mkdir "$disk"
        sshfs -o "ssh_command=$work/host/rsh" "far:$PWD/far/$disk" "$disk"
        disks+=("$disk")
        helpers+=(--helper "$disk=far:$PWD/far/$disk")
    done
    conventional=$(repair --method conventional "${helpers[@]}" "${disks[@]}")
    low=$(repair "${helpers[@]}" "${disks[@]}")
    umount "${disks[@]}"
    # With just enough other disks, the file cannot be read without the new one.
    disks=("${disks[@]:parity}")
    "$MENDFS" mount -o ro new "${disks[@]/#/far/}" pool 2>/dev/null
    cmp file pool/file
    umount pool
    echo "$data+$parity $conventional $low" |
        awk '{ printf "%-6s %11.2f s %9.3f %13.2f s %9.3f %8.2fx\n", $1, $2, $3, $4, $5, $2 / $4 }'
}

echo "one link of $rate, $shard_mib MiB to rebuild; wire is bytes on the link for each byte rebuilt"
printf '%-6s %13s %9s %15s %9s %9s\n' pool conventional wire low-bandwidth wire speed-up
compare 4 2
compare 10 4
