#!/usr/bin/env bash
# Fills a 4+2 pool on ext4 disks of 1, 1, 1, 1, 2, 2, 2 and 2 units, and reads it back without each pair of disks.
# Fails if less than 90% of the ideal 8 units fit.
# Usage, as root: tools/soak/mixed-sizes.sh [UNIT_MIB]   (256)
# It builds the release binary, unless MENDFS names another.
set -euo pipefail
cd "$(dirname "$0")/../.."

tools/setup/install-deps.sh run test-faults
[[ -v MENDFS ]] || cargo build --quiet --release --locked
mendfs=$(realpath "${MENDFS:-target/release/mendfs}")
unit_mib=${1-256}
top=$(mktemp --directory --tmpdir mendfs-mixed-XXXXXX)
trap 'cd /; umount --quiet --lazy "$top"/mnt "$top"/disk? || true; rm -r --one-file-system "$top"' EXIT
cd "$top"

mkdir mnt disk{0..7}
for disk in {0..7}; do
    # As one would format a disk for large files: no share for root, and an inode for each 256 KiB.
    mkfs.ext4 -q -b 4096 -m 0 -i 262144 -J size=4 "image$disk" "$((unit_mib * (1 + disk / 4)))M" >/dev/null
    mount -o loop "image$disk" "disk$disk"
done
"$mendfs" init --data 4 --parity 2 disk? >/dev/null
"$mendfs" mount disk? mnt
promised=$(($(df --block-size 1 --output=avail mnt | tail -n 1)))

# The piece's odd length puts other bytes in every block.
head -c 50000017 /dev/urandom >piece
contents() { while cat piece; do :; done; }
cat <(contents) >mnt/file 2>error || grep -q 'No space left' error
sync mnt/file
stored=$(stat --format %s mnt/file)
umount mnt
awk -v stored="$stored" -v promised="$promised" -v ideal=$((8 * unit_mib << 20)) 'BEGIN {
    printf "stored %.1f MiB, %.1f%% of the ideal; df promised %.1f MiB\n", stored / 2^20, 100 * stored / ideal, promised / 2^20
    exit stored < 0.9 * ideal
}'

expected=$(head -c "$stored" <(contents) | cksum)
for first in {0..7}; do
    for ((second = first + 1; second < 8; second++)); do
        "$mendfs" mount -o ro disk[^"$first$second"] mnt 2>error || { cat error >&2; exit 1; }
        [[ $(cksum <mnt/file) == "$expected" ]] || { echo "wrong without disks $first and $second" >&2; exit 1; }
        umount mnt
    done
done
echo "read back without each of the 28 pairs of disks"
