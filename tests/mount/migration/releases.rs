//! The two releases meet: over one pool, and as rebuilder and helper.

use super::old_pool::{OldPool, write_files};
use super::{RELEASED, fingerprint, released_pool};
use crate::harness::{MENDFS, Pool};

fn old_pool() -> OldPool {
    let mut pool = released_pool("32m", "");
    pool.mount();
    write_files(&pool);
    OldPool::new(pool, Pool::unmount)
}

#[test]
fn the_released_binary_refuses_a_migrated_pool_by_name() {
    let mut old = old_pool();
    // It must not take the disks that are still of its format for the pool.
    old.pool.mount_with("rw", &[0, 1]);
    old.pool.unmount();
    for _ in ["some disks are migrated", "all are"] {
        let before = fingerprint(&old.pool);
        for words in ["mount d? mnt", "mount -o ro d? mnt", "status d?", "scrub d?", "repair d?", "extract --to out d?"]
        {
            let run = old.pool.sh(&format!("'{RELEASED}' {words}"));
            assert_ne!(run.says("disk format 2").says("newer mendfs").code, Some(0));
        }
        assert_eq!(fingerprint(&old.pool), before);
        old.pool.run("repair").ok();
    }
    old.check_files_without(&[2, 3]);
}

#[test]
fn a_helper_of_the_other_release_is_refused_and_the_repair_goes_on() {
    let mut old = old_pool();
    for (rebuilder, helper, version) in [(RELEASED, MENDFS, 2), (MENDFS, RELEASED, 1)] {
        old.pool.sh(&format!("echo \"exec '{helper}' helper\" > rsh; find d5 -mindepth 1 -delete")).ok();
        let options = "--json --onto d5 --rsh 'bash rsh' --helper d0=far:$PWD/d0";
        let run = old.pool.sh(&format!("'{rebuilder}' repair {options} d?"));
        let errors: Vec<String> = serde_json::from_value(run.ok().json()["helper_errors"].take()).unwrap();
        assert!(errors.len() == 1 && errors[0].contains(&format!("it speaks version {version}")), "{run:#?}");
        run.says("install the same mendfs on both hosts");
        old.check_files_without(&[0, 1]);
    }
}
