//! Runs the commands of docs/operating.md, with a scratch folder for the root directory.

use super::{PROJECT, write_program};
use crate::harness::{MENDFS, Scratch, assert_same_tree, make_tree, wait_until};

const GUIDE: &str = include_str!("../../../docs/operating.md");
/// This section takes the place of "Make the pool".
const MOVING_IN: &str = "Coming from mergerfs";
/// With no systemd running, units are enabled and not started. A degraded status is no failure.
const PRELUDE: &str = r#"
export LIBMOUNT_FSTAB=$PWD/etc/fstab PATH=$PWD/bin:$PATH
systemctl() { [[ $1 == enable && $2 == --now ]] && command systemctl --root "$PWD" enable "$3"; }
mendfs() { command mendfs "$@" || [[ $? == 3 && $1 == status ]]; }
"#;

/// The fenced blocks of one language.
fn blocks<'a>(text: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    text.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// Runs a section's commands, and returns their output.
fn run_section(scratch: &Scratch, section: &str) -> String {
    let root = scratch.path("").display().to_string();
    let run = |block: &str| {
        let tops = ["mnt/", "srv/", "etc/", "home/", "var/", "usr/"];
        let moved =
            tops.iter().fold(block.to_owned(), |block, top| block.replace(&format!("/{top}"), &format!("\0{top}")));
        // With no helper of its own installed, mount(8) has mount.fuse run the program that the type names.
        let moved = moved.replace(" fuse.mendfs ", " fuse./proc/self/cwd/bin/mendfs ");
        scratch.sh(&format!("{PRELUDE}{}", moved.replace('\0', &root))).ok().stdout.clone()
    };
    blocks(section, "sh").map(run).collect()
}

fn make_machine() -> std::sync::Arc<Scratch> {
    let scratch = Scratch::new();
    for disk in ["disk1", "disk2", "disk3", "disk4", "disk5", "disk6", "spare"] {
        scratch.tmpfs(&format!("mnt/{disk}"), "64m");
    }
    make_tree(&scratch.path("home/photos"), 1 << 20);
    write_program(&scratch, "bin/mail", r#"cat >> "$(dirname "$0")/sent""#);
    scratch
        .sh(&format!(
            "ln -s '{MENDFS}' bin/mendfs
            mkdir -p etc var/lib/prometheus/node-exporter
            install -D -t usr/share/mendfs '{PROJECT}'/systemd/{{mail-event,pool.conf}}
            # mount(8) does not pass its PATH on.
            sed -i \"1a PATH=$PWD/bin:/usr/bin:/bin\" usr/share/mendfs/mail-event
            install -D -m 644 -t usr/lib/systemd/system '{PROJECT}'/systemd/mendfs*"
        ))
        .ok();
    scratch
}

#[test]
fn its_commands_lead_from_set_up_through_a_dead_disk_to_a_rescue() {
    let scratch = make_machine();
    let mut output = String::new();
    for section in GUIDE.split("\n## ").filter(|section| !section.starts_with(MOVING_IN)) {
        if section.starts_with("A disk died") {
            wait_until("the scrub's mail is sent", || scratch.path("bin/sent").exists());
            scratch.sh("umount -l mnt/disk3").ok();
            wait_until("the disk is missed", || scratch.sh("mendfs status srv/pool").code == Some(3));
            scratch.tmpfs("mnt/disk3", "64m");
        } else if section.starts_with("Grow") {
            scratch.tmpfs("mnt/disk7", "64m");
        }
        output += &run_section(&scratch, section);
    }
    for text in ["fuse.mendfs", "degraded; can lose 1 more disk", "per byte rebuilt", "no longer part of the pool"] {
        assert!(output.contains(text), "no {text:?} in {output}");
    }
    assert_same_tree(&scratch.path("home/photos"), &scratch.path("mnt/rescue/photos"));
    scratch
        .sh("grep -q mendfs_pool_state var/lib/prometheus/node-exporter/mendfs.prom; grep 'disk3 is out of use' bin/sent
            test -L etc/systemd/system/multi-user.target.wants/mendfs@srv-pool.service
            test -L etc/systemd/system/timers.target.wants/mendfs-scrub@srv-pool.timer
            test -L etc/systemd/system/timers.target.wants/mendfs-snapshot@srv-pool.timer")
        .ok();
}

#[test]
fn its_commands_move_in_from_full_disks() {
    let scratch = make_machine();
    scratch
        .sh("for disk in 1 2 3 4; do
                mkdir -p mnt/disk$disk/films expected
                head -c 54M /dev/urandom | split -b 3M - mnt/disk$disk/films/$disk-
                cp -a mnt/disk$disk/films expected/; echo $disk > mnt/disk$disk/snapraid.content
            done
            fallocate -l 56M mnt/disk5/snapraid.parity; fallocate -l 56M mnt/disk6/snapraid.2-parity")
        .ok();
    let section = GUIDE.split("\n## ").find(|section| section.starts_with(MOVING_IN)).unwrap();
    assert!(run_section(&scratch, section).contains("will fit"));
    scratch.sh("diff -r expected srv/pool; mendfs status srv/pool; [[ -z $(find mnt/disk?/films -type f) ]]").ok();
}

#[test]
fn its_cron_lines_need_no_bash() {
    let lines = blocks(GUIDE, "sh").find(|block| block.contains("--prometheus")).unwrap();
    assert!(!lines.contains(['{', '&', '%']), "{lines}");
}

#[test]
fn its_fstab_lines_order_the_pool_after_a_disk_without_requiring_it() {
    let scratch = Scratch::new();
    let disk = blocks(GUIDE, "fstab").next().unwrap();
    let pool = GUIDE.split('\'').find(|text| text.contains(" fuse.mendfs ")).unwrap();
    std::fs::write(scratch.path("fstab"), format!("{disk}{pool}\n")).unwrap();
    scratch
        .sh("export SYSTEMD_FSTAB=$PWD/fstab; ln -s $(command -v mendfs) mendfs-generator
            /lib/systemd/system-generators/systemd-fstab-generator $PWD $PWD $PWD; ./mendfs-generator $PWD $PWD $PWD
            grep -x After=mnt-disk1.mount srv-pool.mount.d/*; grep -x Before=basic.target srv-pool.mount.d/*
            grep -x Type=fuse.mendfs srv-pool.mount
            test -L local-fs.target.wants/mnt-disk1.mount -a -L local-fs.target.wants/srv-pool.mount")
        .ok();
    scratch.sh("grep -r ^Requires srv-pool.mount*").exits(1);
}
