//! Pools written by each version of the format must open, whole, in this release.
//!
//! `tools/package/make-fixture.sh` made the archives. A released one is never made again.

use std::path::Path;

use crate::harness::{CODES, Pool, Scratch};

const VERSIONS: [u32; 2] = [1, 2];

/// An unmounted pool out of an archive. Its daemon was killed, so its journals hold records.
fn unpack(version: u32, code: &str) -> Pool {
    let (scratch, project) = (Scratch::new(), Path::new(env!("CARGO_MANIFEST_DIR")));
    let archive = project.join(format!("tests/fixtures/format-{version}.tar.gz"));
    scratch.run(scratch.command("tar").arg("-xzf").arg(archive)).ok();
    Pool::existing(&scratch, (0..6).map(|disk| scratch.path(format!("{code}/d{disk}"))).collect())
}

fn verify(pool: &mut Pool, code: &str, options: &str, absent: &[usize]) {
    pool.mount_with(options, absent);
    pool.sh(&format!("(cd mnt/tree && bash ../../describe.sh) | diff -a {code}/expected -")).ok();
    for snapshot in ["older", "newer"] {
        let expected = format!("{code}/expected-{snapshot}");
        if pool.scratch.path(&expected).exists() {
            let describe = format!("cd mnt/.snapshots/{snapshot}/tree && bash ../../../../describe.sh");
            pool.sh(&format!("({describe}) | diff -a {expected} -")).ok();
        }
    }
    pool.unmount();
}

#[test]
fn every_format_opens_healthy_and_degraded_and_is_repaired() {
    for (version, code) in VERSIONS.into_iter().flat_map(|version| CODES.map(|code| (version, code))) {
        let mut pool = unpack(version, code);
        for absent in [&[][..], &[0, 1], &[2, 3], &[4, 5]] {
            verify(&mut pool, code, "ro", absent);
        }
        verify(&mut pool, code, "rw", &[]);
        let scrub = pool.run("scrub --json");
        assert_eq!(scrub.ok().json()["blocks_repaired"], 0);
        assert_eq!(pool.status()["code"], code);
        pool.wipe(0);
        pool.run(&format!("repair --onto {code}/d0")).ok();
        verify(&mut pool, code, "rw", &[1, 2]);
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let pool = Pool::new(3, "--parity 1");
    let path = pool.disks[1].join("label.0");
    let mut label = std::fs::read(&path).unwrap();
    label[8..12].copy_from_slice(&77u32.to_le_bytes());
    let end = 20 + u32::from_le_bytes(label[12..16].try_into().unwrap()) as usize;
    let sum = crc32fast::hash(&[&label[..16], &label[20..end]].concat());
    label[16..20].copy_from_slice(&sum.to_le_bytes());
    std::fs::write(&path, &label).unwrap();
    pool.sh("mendfs mount d0 d1 d2 mnt").exits(1).says("disk format 77").says("newer mendfs");
    assert_eq!(std::fs::read(path).unwrap(), label);
}
