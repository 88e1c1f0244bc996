#!/usr/bin/env bash
# Builds a Debian package for this machine's architecture, and prints its path.
# Usage: tools/build-deb.sh [OUTPUT_DIR]   (default: target/debian)
set -euo pipefail
umask 022
output=$(realpath -m "${1:-$(dirname "$0")/../target/debian}")
cd "$(dirname "$0")/.."

tools/setup/install-deps.sh run deb
cargo build --release --locked
built=${CARGO_TARGET_DIR:-target}/release/mendfs
version=$("$built" --version | cut -d' ' -f2)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
share=$root/usr/share

install -D --strip "$built" "$root/usr/bin/mendfs"
mkdir -p "$root/usr/sbin" "$root/DEBIAN"
ln -s ../bin/mendfs "$root/usr/sbin/mount.fuse.mendfs"
ln -s ../bin/mendfs "$root/usr/sbin/umount.fuse.mendfs"
mkdir -p "$root/usr/lib/systemd/system-generators"
ln -s ../../../bin/mendfs "$root/usr/lib/systemd/system-generators/mendfs-generator"
install -Dm644 -t "$root/usr/lib/systemd/system" systemd/*.service systemd/*.timer
install -D -t "$share/mendfs" systemd/mail-event
install -m644 -t "$share/mendfs" systemd/pool.conf
install -Dm644 -t "$share/doc/mendfs" README.md
cp -r --no-preserve=mode docs "$share/doc/mendfs/"
{
    echo "mendfs is under the MIT licence below or, at your choice, /usr/share/common-licenses/Apache-2.0."
    echo
    cat LICENSE-MIT
} >"$share/doc/mendfs/copyright"

"$built" manuals "$work/manuals"
gzip -9n "$work"/manuals/*.1
install -Dm644 -t "$share/man/man1" "$work"/manuals/*.1.gz
install -Dm644 "$work/manuals/mendfs.bash" "$share/bash-completion/completions/mendfs"
install -Dm644 -t "$share/zsh/vendor-completions" "$work/manuals/_mendfs"
install -Dm644 -t "$share/fish/vendor_completions.d" "$work/manuals/mendfs.fish"

# dpkg-shlibdeps works only beside a debian/control.
install -D /dev/null "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/mendfs)
architecture=$(dpkg --print-architecture)
cat >"$root/DEBIAN/control" <<END
Package: mendfs
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-Local build} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk --apparent-size "$root/usr" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, fuse3
Suggests: bsd-mailx | mailx, openssh-client, sshfs
Section: otherosfs
Priority: optional
Description: filesystem that stripes files over several disks with parity
 mendfs joins directories on several disks into one FUSE filesystem that
 survives the loss of up to four of them. It checksums every block, and
 rebuilds a lost disk with less traffic than conventional decoding.
END
# Nothing is started or stopped: an upgrade leaves pools mounted.
for script in postinst postrm; do
    printf '%s\n' '#!/bin/sh' 'set -e' '[ ! -d /run/systemd/system ] || systemctl daemon-reload || true' \
        >"$root/DEBIAN/$script"
    chmod +x "$root/DEBIAN/$script"
done
(cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)

mkdir -p "$output"
package=$output/mendfs_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
