//! Repair and scrub over a real sshd, with the bytes on the wire counted by the kernel.

use std::os::unix::fs::FileExt;

use serde_json::Value;

use super::host::Host;
use super::{fill, helper_errors, verify_without};
use crate::harness::{CODES, MIB, Pool};

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// Bytes on the wire for each byte rebuilt.
fn repair(host: &Host, pool: &Pool, options: &str) -> f64 {
    let (run, wire_bytes) = host.count(|| pool.run(&format!("repair --json --onto new {options}")));
    assert_eq!(helper_errors(&run), [""; 0]);
    let report = run.json();
    assert!(wire_bytes > number(&report["bytes_transferred"]), "the link was gone round");
    wire_bytes / number(&report["bytes_rebuilt"])
}

fn lose_a_host(data: usize, parity: usize, shard_mib: usize, is_mounted: bool) -> (Host, Pool, f64) {
    let (mut host, bytes) = (Host::start(), data * shard_mib * MIB);
    let mut pool = host.pool(data + parity, data + parity, &format!("--parity {parity}"));
    fill(&mut pool, bytes);
    host.lose(&mut pool, 1);
    if !is_mounted {
        pool.unmount();
    }
    let ratio = repair(&host, &pool, &host.helpers());
    println!("{data}+{parity}, mounted: {is_mounted}: {ratio:.3} bytes on the wire for each byte rebuilt");
    if is_mounted {
        pool.unmount();
    }
    verify_without(&mut pool, &Vec::from_iter(2..2 + parity), bytes);
    (host, pool, ratio)
}

#[test]
fn at_4_plus_2_at_most_2_6_bytes_cross_the_wire_where_decoding_takes_4() {
    let (host, pool, ratio) = lose_a_host(4, 2, 16, true);
    assert!(ratio <= 2.6, "{ratio}");
    pool.sh("rm -r new/*").ok();
    let offline = repair(&host, &pool, &host.helpers());
    pool.sh("rm -r new/*").ok();
    let conventional = repair(&host, &pool, &format!("--method conventional {}", host.helpers()));
    pool.sh("rm -r new/*").ok();
    let without_helpers = repair(&host, &pool, "--method conventional");
    println!("offline {offline:.3}, conventional {conventional:.3}, the same through sshfs {without_helpers:.3}");
    assert!(offline <= 2.6 && conventional >= 4.0 && without_helpers >= 4.0);
}

#[test]
fn at_10_plus_4_at_most_3_9_bytes_cross_the_wire() {
    let (_host, _pool, ratio) = lose_a_host(10, 4, 32, false);
    assert!(ratio <= 3.9, "{ratio}");
}

#[test]
fn local_and_far_helpers_mix_with_every_code_mounted_and_offline() {
    const BYTES: usize = 16 * MIB + 12345;
    for code in CODES {
        let mut host = Host::start();
        let mut pool = host.pool(6, 4, &format!("--code {code} --chunk-size 4M"));
        fill(&mut pool, BYTES);
        host.lose(&mut pool, 3);
        for is_mounted in [true, false] {
            let (run, wire_bytes) = host.count(|| pool.run(&format!("repair --json --onto new {}", host.helpers())));
            assert_eq!(helper_errors(&run), [""; 0]);
            let helpers = run.json()["helpers"].as_array().unwrap().clone();
            let far_bytes: f64 = helpers[..3].iter().map(|helper| number(&helper["bytes_sent"])).sum();
            assert!(helpers.len() == 5 && helpers.iter().all(|helper| number(&helper["bytes_sent"]) > 0.0));
            assert!((1.0..1.2).contains(&(wire_bytes / far_bytes)), "{code}: {wire_bytes} for {far_bytes} sent");
            if is_mounted {
                pool.unmount();
            }
            verify_without(&mut pool, &[0, 5], BYTES);
            pool.sh("rm -r new/*").ok();
        }
    }
}

#[test]
fn scrub_verifies_far_disks_without_moving_their_data_and_heals_them() {
    const BYTES: usize = 32 * MIB;
    let mut host = Host::start();
    let mut pool = host.pool(6, 6, "");
    fill(&mut pool, BYTES);
    pool.remount();
    let scrub = |pool: &Pool| {
        let (run, wire_bytes) = host.count(|| pool.run(&format!("scrub --json {}", host.helpers())));
        assert_eq!(helper_errors(&run), [""; 0]);
        let report = run.json();
        assert!(number(&report["bytes_read"]) >= 1.5 * BYTES as f64);
        (number(&report["blocks_repaired"]), wire_bytes / number(&report["bytes_verified"]))
    };
    let (repaired, share) = scrub(&pool);
    println!("scrub: {share:.4} bytes on the wire for each byte verified");
    assert!(repaired == 0.0 && share < 0.05, "{repaired} {share}");
    pool.unmount();

    let shard = pool.shards(2).into_iter().max_by_key(|shard| shard.metadata().unwrap().len()).unwrap();
    let far = host.scratch.path("far").join(shard.strip_prefix(host.scratch.path("")).unwrap());
    std::fs::File::options().write(true).open(far).unwrap().write_all_at(b"rotten", MIB as u64).unwrap();
    assert_eq!([scrub(&pool).0, scrub(&pool).0], [1.0, 0.0]);
    verify_without(&mut pool, &[0, 1], BYTES);
}

#[test]
fn a_host_that_stalls_is_left_behind_and_catches_up() {
    let mut host = Host::start();
    let mut pool = host.pool(3, 3, "--parity 1");
    pool.mount_with("disk_timeout=5", &[]);
    pool.sh("head -c 4M /dev/urandom > file; cp file mnt/file; cp file mnt/deleted; sync mnt/deleted").ok();
    host.signal(1, "STOP");
    pool.sh("rm mnt/deleted
        for file in file mnt/file; do fallocate -p -o 5000 -l 1M $file; truncate -s 3M $file; sync $file; done")
        .ok();
    pool.run("status").exits(3).says("no answer for 5 seconds");
    host.signal(1, "CONT");
    pool.wait_for_state("healthy");
    pool.unmount();
    pool.mount_with("ro", &[0]);
    pool.sh("cmp file mnt/file").ok();
}

#[test]
fn a_restricted_key_serves_only_its_directories_and_paths_meet_no_shell() {
    let host = Host::start();
    let scratch = &host.scratch;
    let odd = scratch.directory("open/it's $(touch injected); a=b:c");
    let disks = vec![odd.clone(), scratch.directory("opener/d1"), scratch.directory("d2")];
    let pool = Pool::on(scratch, disks, "--parity 1");
    let scrub = |options: &[&str], disk: usize, path: &str| {
        let helper = format!("{}=far:{}", pool.disks[disk].display(), scratch.path(path).display());
        let mut command = scratch.command("mendfs");
        command.args(["scrub", "--json", "--rsh", "host/rsh", "--helper", &helper]).args(options).args(&pool.disks);
        helper_errors(&scratch.run(&mut command)).concat()
    };
    let odd = odd.to_str().unwrap();
    scratch.sh("ln -s \"$(command -v mendfs)\" 'host/other mendfs'; ln -s ../opener/d1 open/link").ok();
    assert_eq!(scrub(&["--remote-path", "./other mendfs"], 0, odd), "");
    assert!(scrub(&["--remote-path", "true; touch injected"], 0, odd).contains("it ended"));
    assert!(scrub(&[], 0, "d2").contains("does not hold that disk of that pool"));

    scratch
        .sh(r#"sed -i "s|^|restrict,command=\"mendfs helper --restrict-to $PWD/open\" |" host/authorized_keys"#)
        .ok();
    assert_eq!(scrub(&[], 0, odd), "");
    for outside in ["opener/d1", "open/../opener/d1", "open/link", "absent"] {
        assert!(scrub(&[], 1, outside).contains("is not within --restrict-to"), "{outside}");
    }
    assert_eq!(scratch.sh("find . -name injected").ok().stdout, "");
}
