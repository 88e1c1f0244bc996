//! fstab, the helpers of mount(8) and umount(8), and the systemd units.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use super::PROJECT;
use crate::harness::{MENDFS, Pool, Scratch};

/// Installs the helpers where mount(8) looks, for one mount namespace. That lets go of other tests' mounts first.
const INSTALL: &str = r#"
findmnt -rno TARGET | grep /mendfs-test- | tac | xargs -r umount -lic 2> /dev/null || true
mkdir sbin
ln -s "$(command -v mendfs)" sbin/mount.fuse.mendfs
ln -s "$(command -v mendfs)" sbin/umount.fuse.mendfs
mount -t overlay -o "lowerdir=$PWD/sbin:/usr/sbin" overlay /usr/sbin
trap 'umount -qlf mnt || true' EXIT
"#;

#[test]
fn mount_a_takes_globs_lists_and_the_usual_options_even_with_a_disk_dead() {
    let pool = Pool::new(6, "");
    let script = r#"
        boot() {
            echo "$1 $PWD/mnt fuse.mendfs $2 0 0" > fstab
            mount --fstab fstab -a
            mount --fstab fstab -a
            [[ $(findmnt -rno SOURCE,FSTYPE mnt) == "$1 fuse.mendfs" ]]
            findmnt -no OPTIONS mnt | grep "$3"
            [[ -e mnt/file ]] || echo text > mnt/file
            grep text mnt/file
            umount mnt
            flock --nonblock d0 true
        }
        boot "$PWD/d*" allow_other,nofail allow_other
        rm -r d5/*
        boot "$PWD/d[0-2]:$PWD/d3:$PWD/d4:$PWD/d5" defaults,noatime,nosuid,noexec,_netdev,x-systemd.after=/a noexec
        boot "$PWD/d*" ro ^ro,"#;
    std::fs::write(pool.scratch.path("script"), [INSTALL, script].concat()).unwrap();
    pool.sh("unshare --mount bash -euxo pipefail script").ok().says("d5 is missing");
}

#[test]
fn the_mount_helper_follows_mounts_conventions() {
    let pool = Pool::new(3, "");
    pool.sh(&format!("ln -s '{MENDFS}' mount.fuse.mendfs")).ok();
    let helper = |words: &str| pool.sh(&format!("./mount.fuse.mendfs 'd?' mnt {words}"));
    helper("-o rw,odd").exits(2).says("unknown mount option 'odd'");
    helper("-f -o rw").ok();
    assert!(!pool.scratch.is_mounted(&pool.mountpoint));
    helper("-s -n -v -o rw,odd -t fuse.mendfs").ok();
    helper("-o rw").ok();
    assert_eq!(pool.sh("findmnt -no FSTYPE mnt").stdout, "fuse.mendfs\n");
}

#[test]
fn the_umount_helper_returns_only_when_the_disks_are_free() {
    let scratch = Scratch::new();
    let disks = (0..3).map(|disk| scratch.tmpfs(&format!("d{disk}"), "128m")).collect();
    let mut pool = Pool::on(&scratch, disks, "--parity 1");
    pool.sh(&format!("ln -s '{MENDFS}' umount.fuse.mendfs; mkdir bound")).ok();
    pool.mount();
    pool.sh("exec 3< mnt; ./umount.fuse.mendfs mnt").exits(1).says("busy");
    pool.sh("mount --bind mnt bound; timeout 60 ./umount.fuse.mendfs bound").ok();
    pool.sh("head -c 30M /dev/zero > mnt/file; ./umount.fuse.mendfs $PWD/mnt -n; umount d0 d1 d2").ok();
    pool.ended().ok();
}

#[test]
fn a_daemon_in_the_background_logs_to_syslog() {
    let pool = Pool::new(3, "");
    // The trace shows it whether or not this machine has a syslog daemon.
    pool.sh("strace -f -qq -o calls -e trace=connect mendfs mount d? mnt > /dev/null 2>&1 &
        until grep -qs /dev/log calls; do sleep 0.05; done
        umount mnt; wait")
        .ok();
}

#[test]
fn systemd_accepts_the_units() {
    let scratch = Scratch::new();
    let run = scratch.sh(&format!(
        r#"cp '{PROJECT}'/systemd/mendfs* .
        sed -i 's|/usr/bin/mendfs|{MENDFS}|' *.service
        mendfs manuals man/man1
        MANPATH=$PWD/man SYSTEMD_UNIT_PATH=$PWD: \
            systemd-analyze verify mendfs@srv-pool.service mendfs-{{scrub,snapshot}}@srv-pool.{{service,timer}}"#
    ));
    assert!(!run.ok().stderr.contains("mendfs"), "{run:?}");
}

/// The test plays systemd's part: it fills in the unit's command, and listens for notifications.
#[test]
fn the_service_says_when_it_is_ready_and_commits_when_it_is_stopped() {
    let pool = Pool::new(6, "");
    pool.wipe(0);
    let unit = std::fs::read_to_string(format!("{PROJECT}/systemd/mendfs@.service")).unwrap();
    let start = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/")).unwrap().replace("%f", "mnt");
    let start = start.replace("/etc/mendfs/%i.conf", "pool.conf");
    std::fs::write(pool.scratch.path("pool.conf"), "\u{feff}DISKS=d[0-3] d4 d5\r\nexport options=allow_other\r\n")
        .unwrap();
    let notices = UnixDatagram::bind(pool.scratch.path("notify")).unwrap();
    notices.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    let notice = || {
        let mut bytes = [0; 100];
        let length = notices.recv(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes[..length]).trim().to_owned()
    };
    let mut command = pool.scratch.command("bash");
    command.args(["-f", "-c", &format!("exec {start}")]);
    let daemon =
        pool.scratch.start(command.env("NOTIFY_SOCKET", pool.scratch.path("notify")).env("JOURNAL_STREAM", "1:1"));
    assert_eq!(notice(), "READY=1");
    pool.sh(&format!("findmnt mnt | grep allow_other; echo text > mnt/file; kill {}", daemon.id())).ok();
    assert_eq!(notice(), "STOPPING=1");
    pool.scratch.wait(daemon).ok().says("<4>disk ").says("<6>pool ");
    pool.sh("mendfs mount d? mnt; grep text mnt/file").ok();
}
