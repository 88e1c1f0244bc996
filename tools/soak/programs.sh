#!/usr/bin/env bash
# Runs real programs on a mounted 4+2 pool, and verifies what each wrote after a remount. Needs root.
# Usage: tools/soak/programs.sh [pjdfstest|fsx|fsx-degraded|fio|stress-ng|sqlite|git|rsync|samba|previous-versions]...
# With no names it runs them all. MENDFS names a built binary, TMPDIR a place for about 2 GiB, and VERBOSE=1
# shows what the programs print.
set -euo pipefail
cd "$(dirname "$0")/../.."
project=$PWD

runs=(pjdfstest fsx fsx-degraded fio stress-ng sqlite git rsync samba previous-versions)
for run in "$@"; do
    [[ " ${runs[*]} " == *" $run "* ]] || { echo "there is no run '$run'; choose from: ${runs[*]}" >&2; exit 2; }
done
(($# == 0)) || runs=("$@")
((EUID == 0)) || { echo "$0 mounts filesystems and acts as several users; run it as root" >&2; exit 2; }

tools/setup/install-deps.sh run soak-programs
tools/setup/install-suites.sh
[[ -v MENDFS ]] || cargo build --release --locked --quiet
mendfs=$(realpath "${MENDFS:-target/release/mendfs}")
PATH=$project/target/suites/bin:$PATH
scratch=$(mktemp -d -t mendfs-soak-XXXXXX)
chmod 755 "$scratch"
daemon='' server=''
exec 3>&2

clean_up() {
    local status=$?
    ((status == 0)) || { echo "FAILED: $run"; tail -n 30 "$scratch/$run/"{output,log}; } >&3 || true
    [[ -z $server ]] || kill "$server" || true
    [[ -z $daemon ]] || kill "$daemon" || true
    wait
    cd /
    ! findmnt "$scratch/$run/mnt" >/dev/null || umount --lazy "$scratch/$run/mnt"
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

# Retries a command for as long as the process with this id lives.
wait_for() {
    local deadline=$((SECONDS + 60))
    until "${@:2}"; do
        kill -0 "$1"
        ((SECONDS < deadline))
        sleep 0.05
    done
}

mount_pool() {
    "$mendfs" mount --foreground -o allow_other "${disks[@]}" mnt 2>>log &
    daemon=$!
    wait_for "$daemon" mountpoint -q mnt
}

unmount_pool() {
    umount mnt
    wait "$daemon"
    daemon=''
}

# Everything about a tree that a remount must not change.
describe() (
    cd "$1"
    find . -printf '%p %i %y %m %U %G %n %s %T@ %l\n' | sort
    find . -type f -print0 | sort -z | xargs -0 --no-run-if-empty cksum
)

remount_and_compare() {
    describe mnt >before
    unmount_pool
    mount_pool
    describe mnt | diff before -
}

run_pjdfstest() {
    mkdir elsewhere
    pjdfstest -c "$project/tests/mount/posix/pjdfstest.toml" -p "$PWD/mnt" -s "$PWD/elsewhere"
}

# Truncation seldom takes a large file back into the catalog, so a second file stays near that limit.
run_fsx() {
    local settings=$project/tests/mount/posix/fsx.toml
    fsx -f "$settings" -N 100000 -S 1 -P . mnt/large
    sed 's/^flen = .*/flen = 300000/' "$settings" >small.toml
    for seed in {1..100}; do
        fsx -f small.toml -N 100 -S "$seed" -P . "mnt/small-$seed"
    done
    remount_and_compare
}

run_fsx-degraded() {
    unmount_pool
    disks=(d0 d2 d3 d5)
    mount_pool
    run_fsx
}

run_fio() {
    local common=(--directory=mnt --numjobs=8 --size=32m --verify=crc32c --verify_fatal=1 --group_reporting)
    local jobs=(
        --name=buffered --rw=randwrite --bsrange=512-128k --fsync=64
        --name=direct --stonewall --rw=randwrite --bs=16k --direct=1 --ioengine=libaio --iodepth=8
        --name=mapped --stonewall --rw=randwrite --bs=4k --ioengine=mmap --size=8m
        --name=sequential --stonewall --rw=write --bs=1m --fallocate=none
    )
    fio "${common[@]}" "${jobs[@]}"
    remount_and_compare
    fio "${common[@]}" --verify_only "${jobs[@]}"
}

# Left out of stress-ng's filesystem class are those that work elsewhere than in the given directory or on the
# whole machine: bind-mount, binderfs, dup, eventfd, fanotify, fstat, getdent, handle, io, iomix and procfs.
run_stress-ng() {
    local stressor stressors=(
        access chattr chdir chmod chown copy-file dentry dir dirdeep dirmany dnotify fallocate fcntl fiemap
        file-ioctl filename flock fpunch fsize hdd inode-flags inotify ioprio lease link locka lockf lockofd
        mknod open rename symlink sync-file touch utime verity xattr
    )
    local bounds=(
        --chdir-dirs 256 --copy-file-bytes 128m --dir-dirs 1024 --dirdeep-inodes 2000 --fallocate-bytes 32m
        --fiemap-bytes 16m --hdd-bytes 32m --open-max 1024 --sync-file-bytes 32m
    )
    make_tree
    cp -a tree mnt/bystander
    mkdir mnt/stress
    for stressor in "${stressors[@]}"; do
        (cd mnt/stress && stress-ng "--$stressor" 2 --timeout 3 --verify --metrics-brief --temp-path . "${bounds[@]}")
    done
    remount_and_compare
    diff -r tree mnt/bystander
}

# Four processes move money between accounts, so the total must stay zero.
run_sqlite() {
    local writer writers=() round
    sqlite3 mnt/db "PRAGMA journal_mode = WAL;
        CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER);
        CREATE TABLE receipt (digest BLOB UNIQUE, body BLOB);
        INSERT INTO account SELECT value, 0 FROM generate_series(0, 99);" | grep -x wal
    for writer in 1 2 3 4; do
        for round in {1..500}; do
            echo "BEGIN IMMEDIATE;
                UPDATE account SET balance = balance + $round WHERE id = $((RANDOM % 100));
                UPDATE account SET balance = balance - $round WHERE id = $((RANDOM % 100));
                WITH new AS MATERIALIZED (SELECT randomblob($RANDOM + 1) AS body)
                    INSERT INTO receipt SELECT sha3(body || $writer || $round), body || $writer || $round FROM new;
                COMMIT;"
        done | sqlite3 -bail -cmd '.timeout 600000' -cmd 'PRAGMA synchronous = FULL' mnt/db &
        writers+=($!)
    done
    for writer in "${writers[@]}"; do wait "$writer"; done
    remount_and_compare
    sqlite3 mnt/db "PRAGMA integrity_check; SELECT sum(balance) FROM account;
        SELECT count(*) FROM receipt WHERE digest = sha3(body);" | diff <(printf '%s\n' ok 0 2000) -
}

run_git() {
    local git=(git -c user.name=soak -c user.email=soak@localhost -c gc.auto=0 -c core.hooksPath=/dev/null)
    "${git[@]}" init --quiet mnt/origin
    for tree in "$project/src" /usr/include; do
        cp -a "$tree" mnt/origin/
        "${git[@]}" -C mnt/origin add .
        "${git[@]}" -C mnt/origin commit --quiet --no-gpg-sign -m "Add $tree"
    done
    "${git[@]}" clone --quiet --no-local mnt/origin mnt/clone
    "${git[@]}" -C mnt/origin gc --quiet --prune=now
    remount_and_compare
    for repository in mnt/origin mnt/clone; do
        "${git[@]}" -C "$repository" fsck --full --strict
        "${git[@]}" -C "$repository" status --porcelain | diff /dev/null -
    done
}

make_tree() {
    mkdir tree
    cp -a "$project/src" /usr/include/linux tree/
    head -c 70000001 /dev/urandom >tree/large
}

run_rsync() {
    make_tree
    cp -al tree/src tree/linked
    truncate -s 1G tree/sparse
    dd if=tree/large of=tree/sparse bs=1M count=2 seek=500 conv=notrunc status=none
    ln -s nowhere tree/symlink
    mkfifo tree/fifo
    mknod tree/device c 1 3
    touch tree/$'odd \xff\n'
    chown -R daemon: tree/linux
    setfacl -R -m u:nobody:rX -m d:g:daemon:rwx tree/linux
    setfattr -n user.note -v kept tree/large tree/src
    setfattr -n trusted.note -v kept tree/large
    rsync -aHAXS tree mnt/
    dd if=/dev/urandom of=tree/large bs=1000 count=70 seek=333 conv=notrunc status=none
    rm -r tree/linux/netfilter
    rsync -aHAXS --checksum --delete --no-whole-file tree mnt/
    remount_and_compare
    rsync -aHAXS --checksum --delete --dry-run --itemize-changes tree mnt/ | diff /dev/null -
    (($(stat -c %b mnt/tree/sparse) * 512 < 3 << 20))
}

# The server and its clients have a network of their own, with nothing in it but loopback.
start_samba() {
    unshare --net sh -c 'ip link set lo up && exec smbd --foreground --debug-stdout --configfile=smb.conf' </dev/null &
    server=$!
    wait_for "$server" test -s samba/smbd.pid
    wait_for "$server" samba_client ls
}

stop_samba() {
    kill "$server"
    wait "$server" || true
    server=''
    rm -f samba/smbd.pid
    wait_for "$daemon" is_unused
}

is_unused() {
    ! fuser --silent --mount --ismountpoint mnt
}

samba_client() {
    nsenter --target "$server" --net smbclient --configfile=smb.conf --no-pass //127.0.0.1/pool --command "$1"
}

# The arguments are further lines for the share.
configure_samba() {
    mkdir samba out
    install -d -o nobody mnt/share
    {
        printf '%s\n' '[global]' 'interfaces = 127.0.0.1' 'bind interfaces only = yes' 'disable netbios = yes' \
            'map to guest = bad user' 'load printers = no' 'disable spoolss = yes' "log file = $PWD/samba/log"
        for place in 'lock directory' 'state directory' 'cache directory' 'pid directory' 'private dir' 'ncalrpc dir'; do
            echo "$place = $PWD/samba"
        done
        printf '%s\n' '[pool]' "path = $PWD/mnt/share" 'guest ok = yes' 'read only = no' 'case sensitive = yes' "$@"
    } >smb.conf
}

run_samba() {
    make_tree
    configure_samba
    # smbclient tells the server to ignore case, and the kernel's headers have names that differ only so.
    rm -r tree/linux/netfilter*
    start_samba
    samba_client 'recurse; prompt; mput tree'
    stop_samba
    remount_and_compare
    start_samba
    samba_client 'recurse; prompt; lcd out; mget tree'
    stop_samba
    diff -r tree mnt/share/tree
    diff -r tree out/tree
}

run_previous-versions() {
    local version versions=()
    configure_samba 'vfs objects = shadow_copy2' 'shadow:snapdir = .snapshots' 'shadow:sort = desc'
    mkdir mnt/share/folder
    for version in 0 1; do
        echo "$version" >mnt/share/folder/letter
        versions+=("$("$mendfs" snapshot create mnt)")
    done
    echo ransom >mnt/share/folder/letter
    start_samba
    samba_client 'allinfo folder/letter' >out/information
    rm mnt/share/folder/letter
    for version in 0 1; do
        grep --line-regexp --fixed-strings "${versions[version]}" out/information
        samba_client "get ${versions[version]}/folder/letter out/letter"
        [[ $(<out/letter) == "$version" ]]
    done
    stop_samba
}

for run in "${runs[@]}"; do
    mkdir -p "$scratch/$run"/{mnt,d{0..5}}
    cd "$scratch/$run"
    disks=(d{0..5})
    options=()
    [[ $run != fsx* ]] || options=(--chunk-size 1M)
    {
        "$mendfs" init "${options[@]}" "${disks[@]}"
        mount_pool
        "run_$run"
        unmount_pool
        ((${#disks[@]} < 6)) || "$mendfs" scrub "${disks[@]}"
    } >output 2>&1
    [[ ! -v VERBOSE ]] || cat output log
    echo "ok: $run"
    cd /
    rm -rf --one-file-system "${scratch:?}/$run"
done
