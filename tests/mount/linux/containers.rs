//! Overlays, shifted ids and mount namespaces.

use crate::faults::quick_pool;
use crate::harness::wait_until;

#[test]
fn a_pool_is_the_upper_layer_of_an_overlay() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    let mount = "mount -t overlay -o lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work overlay merged";
    pool.sh(&format!(
        "mkdir -p mnt/{{lower/folder,upper,work}} merged; echo text | tee mnt/lower/{{a,b,folder/c}}; {mount}
        mv merged/a merged/moved; echo more >> merged/b; rm -r merged/folder; mkdir merged/folder; umount merged"
    ))
    .ok();
    pool.remount();
    let found = pool.sh(&format!("{mount}; cd merged; grep -r . | sort; cd ..; umount merged"));
    assert_eq!(found.ok().stdout, "b:more\nb:text\nmoved:text\n");
}

const SHIFTED_MOUNT: &str = r#"
import ctypes, os, struct, sys
libc = ctypes.CDLL(None, use_errno=True)
tree = libc.syscall(428, -100, b"mnt", 1)  # open_tree, as a clone
shift = struct.pack("4Q", 0x100000, 0, 0, os.open(f"/proc/{sys.argv[1]}/ns/user", os.O_RDONLY))
assert libc.syscall(442, tree, b"", 0x1000, shift, ctypes.c_size_t(32)) == 0, ctypes.get_errno()  # mount_setattr
assert libc.syscall(429, tree, b"", -100, b"shifted", 4) == 0  # move_mount
"#;

/// FUSE has had id-mapped mounts since Linux 6.12.
#[test]
fn files_made_under_shifted_ids_get_the_ids_of_the_container() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount_with("allow_other", &[]);
    let guest = pool.scratch.start(pool.scratch.command("unshare").args(["--user", "sleep", "300"])).id();
    wait_until("the namespace exists", || pool.sh(&format!("cat /proc/{guest}/uid_map")).stdout.is_empty());
    std::fs::write(pool.scratch.path("shift.py"), SHIFTED_MOUNT).unwrap();
    let run = pool.sh(&format!(
        "for map in uid_map gid_map; do echo 0 100000 65536 > /proc/{guest}/$map; done
        mkdir shifted; chmod 777 mnt; python3 shift.py {guest}
        setpriv --reuid 100005 --regid 100006 --clear-groups sh -c 'echo text > shifted/file; mkdir shifted/folder'
        stat -c %u:%g mnt/file mnt/folder shifted/file; umount shifted"
    ));
    assert_eq!(run.ok().stdout, "5:6\n5:6\n100005:100006\n");
}

#[test]
fn mount_names_the_container_that_still_holds_the_pool() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    let script = "findmnt -rno TARGET | grep /mendfs-test- | grep -v $PWD | tac | xargs -r umount -lic; touch ready; exec sleep 300";
    let container = pool.scratch.start(pool.scratch.command("unshare").args(["--mount", "sh", "-c", script])).id();
    wait_until("the container runs", || pool.scratch.path("ready").exists());
    pool.sh("umount -i mnt; mendfs mount disks/* mnt").exits(1).says(&container.to_string()).says("sleep");
}
