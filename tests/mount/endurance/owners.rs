//! Root works on a pool that a user made.

use crate::harness::{MENDFS, Pool, Scratch};

const AS_USER: &str = "setpriv --reuid 1234 --regid 1234 --clear-groups ./mendfs";

fn users_pool() -> Pool {
    let scratch = Scratch::new();
    scratch
        .sh(&format!("cp '{MENDFS}' .; install -d -o 1234 -g 1234 d0 d1 d2 d3; {AS_USER} init --parity 1 d[012]"))
        .ok();
    let mut pool = Pool::existing(&scratch, (0..3).map(|disk| scratch.path(format!("d{disk}"))).collect());
    pool.mount();
    pool.sh("head -c 3M /dev/urandom > mnt/file").ok();
    pool.unmount();
    pool
}

#[test]
fn what_root_writes_belongs_to_the_owner_of_the_disk() {
    let pool = users_pool();
    pool.sh("rm -r d1/*; mendfs repair --onto d1 d[012]; mendfs add --disk d3 d[012]").ok();
    assert_eq!(pool.sh("find d? ! -uid 1234 -o ! -gid 1234").ok().stdout, "");
    pool.sh(&format!("{AS_USER} scrub d?")).ok();
}

#[test]
fn a_permission_error_is_not_taken_for_lost_data_and_its_cure_works() {
    let pool = users_pool();
    pool.sh("chown -R root d?/shards/*; chmod -R go= d?/shards/*").ok();
    let refusal = pool.sh(&format!("{AS_USER} scrub d[012]"));
    refusal.exits(1).says("ermission").says("chown -R");
    assert!(!refusal.stdout.contains("unrecoverable"), "{refusal:?}");
    pool.sh(&format!("chown -R 1234:1234 d?; {AS_USER} scrub d[012]; {AS_USER} status d[012]")).ok();
}
