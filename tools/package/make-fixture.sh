#!/usr/bin/env bash
# Writes tests/fixtures/format-VERSION.tar.gz: a small 4+2 pool of each code, as a killed
# daemon left it, with descriptions of its files and snapshots.
# Run it as root, once for each format version.
set -euo pipefail
cd "$(dirname "$0")/../.."

tools/setup/install-deps.sh run test
cargo build --locked
mendfs=$PWD/target/debug/mendfs fixtures=$PWD/tests/fixtures
scratch=$(mktemp -d)
daemon=
clean_up() {
    [[ -z $daemon ]] || kill -KILL "$daemon"
    umount --quiet --lazy "$scratch/mnt" "$scratch"/*/d? || true
    rm -rf "$scratch"
}
trap clean_up EXIT
cd "$scratch"

cat >describe.sh <<'END'
export LC_ALL=C
find . -printf '%p %y %m %U %G %n %i %T@ %l\n' | sort
find . -type f -exec sha256sum {} + | sort
find . -type c -exec stat -c '%n %t %T' {} +
find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match - --encoding hex
END

# Text that differs in every block and still packs well.
text() { awk -v tag="$1" -v bytes="$2" 'BEGIN { for (; bytes > 0; bytes -= 1024) printf "%-1023s\n", tag bytes }'; }

fill() {
    mkdir -p tree/folder && cd tree
    : >empty
    text little 3072 >small
    text pieces 102400 >folder/pieces
    text large 1310720 >chunks
    text sparse 8192 | dd of=sparse bs=4k seek=700 status=none
    fallocate --length 64k allocated
    echo odd >$'odd \xff name'
    ln small folder/hard-link
    ln -s ../small folder/symlink
    mkfifo fifo
    mknod device c 1 3
    chown 1234:5678 small
    setfattr --name user.note --value kept small
    setfacl --default --modify u:1234:rwx folder
    sync .
}

# Leaves two snapshots, and between them what a deleted one has left.
take_snapshots() {
    text older 40960 >tree/deleted
    "$mendfs" snapshot create older "$PWD"
    (cd .snapshots/older/tree && bash "$scratch/describe.sh") >"$1/expected-older"
    text whole 8192 | dd of=tree/chunks bs=4k seek=200 conv=notrunc iflag=fullblock status=none
    text filled 4096 | dd of=tree/sparse bs=4k seek=3 conv=notrunc iflag=fullblock status=none
    "$mendfs" snapshot create between "$PWD"
    rm tree/deleted
    mv tree/fifo tree/folder/
    setfattr --name user.note --value changed tree/small
    "$mendfs" snapshot create newer "$PWD"
    (cd .snapshots/newer/tree && bash "$scratch/describe.sh") >"$1/expected-newer"
}

mkdir mnt
for code in diagonal transfer rs; do
    disks=("$code"/d{0..5})
    for disk in "${disks[@]}"; do
        mkdir -p "$disk"
        mount -t tmpfs -o size=8m tmpfs "$disk"
    done
    "$mendfs" init --code "$code" --name fixture --chunk-size 512K --stripe-unit 16K "${disks[@]}" >/dev/null
    "$mendfs" mount "${disks[@]}" mnt
    (cd mnt && fill)
    (cd mnt && take_snapshots "$scratch/$code" >/dev/null)
    umount mnt
    "$mendfs" mount --foreground "${disks[@]}" mnt &
    daemon=$!
    until mountpoint --quiet mnt; do kill -0 "$daemon" && sleep 0.1; done
    exec {orphan}<>mnt/tree/orphan
    rm mnt/tree/orphan
    text journaled 5120 | dd of=mnt/tree/chunks bs=1k seek=301 conv=notrunc status=none
    (cd mnt/tree && bash ../../describe.sh) >"$code/expected"
    "$mendfs" snapshot delete between mnt
    touch mnt/last && sync mnt/last
    kill -KILL "$daemon"
    wait "$daemon" 2>/dev/null || true
    daemon=
    exec {orphan}<&-
    umount mnt
done

version=$("$mendfs" status --json diagonal/d? | sed -n 's/.*"format_version": *\([0-9]*\).*/\1/p')
[[ ! -e $fixtures/format-$version.tar.gz ]] || { echo "format $version has its fixture, which must stay as it is" >&2; exit 1; }
tar --sparse --sort=name --numeric-owner -c describe.sh diagonal transfer rs | gzip -9 >"$fixtures/format-$version.tar.gz"
ls -l "$fixtures"
