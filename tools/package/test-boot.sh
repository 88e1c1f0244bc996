#!/usr/bin/env bash
# Installs the package in a virtual Debian 12, and boots it once for each step of boot/guest.sh.
# It needs root on Debian 12 for x86-64, and takes the guest's packages from this machine's apt sources.
# The guest has no network. Its console's logs stay in target/boot.
set -euo pipefail
cd "$(dirname "$0")/../.."

((EUID == 0)) || { echo "run this as root" >&2; exit 2; }
work=$PWD/target/boot
root=$work/root
# A login prompt would take the console from the test.
kernel_options="root=/dev/vda rw console=ttyS0 panic=-1 mitigations=off systemd.mask=serial-getty@ttyS0.service"

make_root() {
    local sources
    mapfile -t sources < <(find /etc/apt -name '*.list' -size +0 -o -name '*.sources')
    rm -rf "$root.new"
    mmdebstrap --quiet --variant=apt \
        --include=systemd-sysv,udev,kmod,linux-image-amd64,tiny-initramfs,e2fsprogs,fuse3,procps,nfs-kernel-server,iproute2 \
        bookworm "$root.new" "${sources[@]}"
    chroot "$root.new" mktirfs -o /boot/initrd -m no -M no --include-modules=virtio_pci,virtio_blk,crc32c_generic,ext4 \
        "$(ls "$root.new/lib/modules")"
    systemctl --quiet --root "$root.new" disable nfs-server.service rpcbind.service
    mv "$root.new" "$root"
}

make_disks() {
    install -m 644 "$(tools/build-deb.sh)" "$root/new.deb"
    install -m 644 target/released/mendfs-format-1.deb "$root/old.deb"
    install tools/package/boot/{guest,writer}.sh "$root/usr/local/bin/"
    install -m 644 tools/package/boot/*.service "$root/etc/systemd/system/"
    systemctl --quiet --root "$root" enable guest.service
    rm -f "$work"/*.img "$work"/*.log
    mkfs.ext4 -q -d "$root" "$work/root.img" 2G >/dev/null
    for disk in 1 2 3; do
        mkfs.ext4 -q -L "disk$disk" "$work/disk$disk.img" 512M >/dev/null
    done
}

# boot STEP DISK...
boot() {
    local step=$1 log=$work/$1.log drives=()
    shift
    for image in root "$@"; do
        drives+=(-drive "file=$work/$image.img,format=raw,if=virtio")
    done
    timeout 900 qemu-system-x86_64 -accel tcg -cpu max -m 1024 -nodefaults -nic none -no-reboot -display none \
        -serial "file:$log" -kernel "$(echo "$root"/boot/vmlinuz-*)" -initrd "$root/boot/initrd" "${drives[@]}" \
        -append "$kernel_options step=$step" || true
    if ! grep -aq "^passed: $step" "$log" || grep -aE 'Failed unmounting|ordering cycle|^failed:' "$log" >&2; then
        echo "$step: failed; see $log" >&2
        exit 1
    fi
    echo "$step: passed"
}

# Fails if a disk's filesystem was not unmounted at the shutdown.
check_clean() {
    for disk in "$work"/disk?.img; do
        if dumpe2fs -h "$disk" 2>/dev/null | grep needs_recovery >&2; then
            echo "$disk was still in use at the shutdown" >&2
            exit 1
        fi
    done
}

tools/setup/install-deps.sh run boot
tools/setup/build-released.sh --release
mkdir -p "$work"
[[ -d $root ]] || make_root
make_disks

for step in upgrade fstab automount; do
    boot "$step" disk{1..3}
    check_clean
done
boot service_and_reset disk{1..3}
boot service_without_a_disk disk{1,3}
boot fstab_without_a_disk disk{1,3}
boot disk_is_back disk{1..3}
check_clean
