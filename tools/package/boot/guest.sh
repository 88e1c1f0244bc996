#!/usr/bin/env bash
# The guest's side of test-boot.sh. Each step checks what the last boot left, and prepares the next.
set -Eeuo pipefail
trap 'echo; echo "failed: line $LINENO: $BASH_COMMAND"; journalctl -b --no-pager | tail -60; systemctl poweroff' ERR

pool=/srv/my-pool
instance=$(systemd-escape --path $pool)
step=$(sed 's/.*step=//' /proc/cmdline)

# write_fstab [the pool's options]
write_fstab() {
    for disk in 1 2 3; do
        echo "LABEL=disk$disk /mnt/disk$disk ext4 noatime,nofail,x-systemd.device-timeout=60 0 2"
    done >/etc/fstab
    (($# == 0)) || echo "/mnt/disk* $pool fuse.mendfs $1 0 0" >>/etc/fstab
}

use_fstab() {
    rm -rf /etc/mendfs
    systemctl disable --no-reload "mendfs@$instance.service"
    write_fstab "$1"
}

# The settings are as an editor on Windows saves them.
use_service() {
    write_fstab
    mkdir -p /etc/mendfs
    printf '\xef\xbb\xbfexport options=allow_other\r\nDISKS=/mnt/disk*\r\n' >"/etc/mendfs/$instance.conf"
    systemctl enable --no-reload "mendfs@$instance.service"
}

# The pool must be there before any ordinary service, with all that was written. The argument is its state.
verify() {
    cmp /sample $pool/first
    findmnt -t fuse.mendfs $pool | grep allow_other
    while read -r name; do
        cmp /sample "$pool/$name"
    done </written
    { mendfs status $pool || true; } | grep "state: $1"
    mount --bind / /media
    [[ -z $(ls -A /media$pool) ]]
    umount /media
}

start_writing() {
    local before
    before=$(wc -l </written)
    systemctl start writer
    until (($(wc -l </written) > before + 3)); do sleep 0.5; done
}

upgrade() {
    dpkg --install /old.deb
    head -c 1500000 /dev/urandom >/sample
    mkdir -p /mnt/disk{1..3} $pool
    write_fstab allow_other,nofail
    for disk in /mnt/disk?; do mount "$disk"; done
    mendfs init --parity 1 /mnt/disk*
    mount $pool
    cp /sample $pool/first
    dpkg --install /new.deb
    cp /sample $pool/second
    echo second >/written
    mendfs status $pool
}

export_by_nfs() {
    echo "$pool localhost(rw,fsid=1,no_root_squash,no_subtree_check)" >/etc/exports
    systemctl start nfs-server
    mount -t nfs localhost:$pool /media
    mkdir -p /media/nfs/deep
    cp /sample /media/nfs/deep/file
    exec 3</media/nfs/deep/file
    # The client's handles must outlast a new daemon.
    systemctl stop nfs-server
    # A daemon that was started by hand would end with this service.
    umount $pool
    systemctl start "$instance.mount"
    systemctl start nfs-server
    echo 3 >/proc/sys/vm/drop_caches
    cmp /sample - <&3
    exec 3<&-
    cmp /sample /media/first
    umount /media
    systemctl stop nfs-server
    echo nfs/deep/file >>/written
}

fstab() {
    verify healthy
    mendfs status --json $pool | grep '"format_version": 2'
    cp /sample $pool/unsynced
    umount $pool
    [[ -z $(pgrep -f 'mendfs mount' || true) ]]
    mount $pool
    cmp /sample $pool/unsynced
    export_by_nfs
    use_fstab allow_other,nofail,x-systemd.automount
    start_writing
}

automount() {
    findmnt -t autofs $pool
    verify healthy
    use_service
    start_writing
}

service_and_reset() {
    verify healthy
    sync -f /etc
    start_writing
    printf '\npassed: %s\n' "$step"
    sleep 1
    echo b >/proc/sysrq-trigger
}

service_without_a_disk() {
    verify degraded
    use_fstab allow_other,nofail
    start_writing
}

fstab_without_a_disk() {
    verify degraded
}

disk_is_back() {
    mendfs repair $pool
    verify healthy
    mendfs scrub --json $pool | grep '"blocks_repaired": 0'
}

"$step"
printf '\npassed: %s\n' "$step"
systemctl poweroff
