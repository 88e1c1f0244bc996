//! A pool of format 1 with files of every kind, and the checks that it must pass around its migration.

use std::fs::{self, File};
use std::io::read_to_string;
use std::os::unix::fs::FileExt;

use super::{DONE, MIGRATING, fingerprint};
use crate::harness::{KIB, MENDFS, MIB, Pool, make_tree, random_bytes, space_used, wait_until};
use crate::posix::calls::Handle;

const DESCRIBE: &str = "export LC_ALL=C
    find . -mindepth 1 -printf '%p %y %m %U %G %n %T@ %l\\n' | sort
    find . -type f -exec cksum {} + | sort
    find . -mindepth 1 -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match - --encoding hex";
const INODE_NUMBERS: &str = "find mnt -printf '%i %p\\n' | sort";
/// One that stays in the catalog, one that leaves it, and one that was never in it.
const COUNTING_FILES: [usize; 3] = [10, 10_000, 100_000];
/// Format 1 keeps nearly 3 MiB of the files of `write_files` in its catalog.
const CATALOG_BYTES_MAX: u64 = 512 << 10;

/// Format 1 keeps files of up to 256 KiB in the catalog, in pieces of 32 KiB.
pub fn write_files(pool: &Pool) {
    make_tree(&pool.path("tree"), 2 * MIB + 77);
    let borders = [1535, 1536, 1537, 32 * KIB - 1, 32 * KIB, 64 * KIB, 256 * KIB - 1];
    for size in borders.into_iter().chain((1..12).map(|step| step * 23_456)) {
        fs::write(pool.path(&format!("small-{size}")), random_bytes(size as u64, size)).unwrap();
    }
    for (offset, length) in [(0, 10), (1000, 5000), (40_000, 1), (100_000, 40_000), (256 * KIB as u64 - 1, 1)] {
        let file = File::create(pool.path(&format!("sparse-{offset}"))).unwrap();
        file.write_all_at(&random_bytes(offset, length), offset).unwrap();
        file.set_len(256 * KIB as u64).unwrap();
    }
    for count in COUNTING_FILES {
        pool.sh(&format!("seq {count} > mnt/count-{count}")).ok();
    }
    pool.sh("cd mnt
        head -c 200000 /dev/urandom > punched; fallocate --punch-hole --offset 30000 --length 70000 punched
        head -c 20000 /dev/urandom > grown; truncate --size 5M grown
        ln -s $(printf 'long/%.0s' {1..700}) long-symlink
        ln small-65536 tree/another-name
        setfattr --name user.note --value kept small-65536 tree count-100000
        setfattr --name user.long --value $(printf 'x%.0s' {1..3000}) small-1537
        sync .")
        .ok();
}

#[track_caller]
fn describe(pool: &Pool, root: &str) -> String {
    pool.sh(&format!("cd {root}; {DESCRIBE}")).ok().stdout.clone()
}

#[track_caller]
fn assert_same_lines(expected: &str, found: &str) {
    expected.lines().zip(found.lines()).for_each(|(expected, found)| assert_eq!(expected, found));
    assert_eq!(expected.lines().count(), found.lines().count());
}

pub struct OldPool {
    pub pool: Pool,
    description: String,
    inode_numbers: String,
    handles: [Handle; 3],
}

impl OldPool {
    /// Notes what the released binary shows of the mounted pool, and lets `end` stop it. This build runs it after that.
    pub fn new(mut pool: Pool, end: impl FnOnce(&mut Pool)) -> Self {
        let description = describe(&pool, "mnt");
        let inode_numbers = pool.sh(INODE_NUMBERS).ok().stdout.clone();
        let handles = COUNTING_FILES.map(|count| Handle::of(&pool.path(&format!("count-{count}"))));
        end(&mut pool);
        pool.program = MENDFS;
        Self { pool, description, inode_numbers, handles }
    }

    /// On the mounted pool.
    #[track_caller]
    pub fn check_files(&self) {
        for (handle, count) in self.handles.iter().zip(COUNTING_FILES) {
            let text = read_to_string(handle.open(&self.pool.mountpoint).unwrap()).unwrap();
            assert!(text.lines().eq((1..=count).map(|number| number.to_string())), "count-{count} differs");
        }
        assert_same_lines(&self.description, &describe(&self.pool, "mnt"));
        assert_same_lines(&self.inode_numbers, &self.pool.sh(INODE_NUMBERS).ok().stdout);
    }

    #[track_caller]
    pub fn check_files_without(&mut self, absent: &[usize]) {
        self.pool.mount_with("ro", absent);
        self.check_files();
        self.pool.unmount();
    }

    /// Openings for reading show everything and write nothing.
    pub fn check_reading(&mut self, state: &str) {
        let before = fingerprint(&self.pool);
        let status = self.pool.status();
        assert!(status["format_version"] == 1 && status["state"] == state, "{status}");

        self.pool.mount_with("ro", &[]);
        self.check_files();
        assert_eq!(self.pool.status()["format_version"], 1);
        self.pool.unmount();
        assert!(!self.pool.log().contains("migrat"));

        self.pool.run("extract --to extracted").ok();
        assert_same_lines(&self.description, &describe(&self.pool, "extracted"));
        assert_same_lines(&before, &fingerprint(&self.pool));
    }

    /// Leaves the pool mounted.
    pub fn migrate(&mut self) {
        self.pool.mount();
        let log = self.pool.log();
        assert!(log.contains(MIGRATING) && log.contains(DONE));
        assert_eq!(self.pool.status()["format_version"], 2);
        self.check_files();
    }

    /// Changes the mounted pool's files with a script, and expects them so from now on.
    pub fn change_files(&mut self, script: &str) {
        self.pool.sh(script).ok();
        self.description = describe(&self.pool, "mnt");
        self.inode_numbers = self.pool.sh(INODE_NUMBERS).ok().stdout.clone();
    }

    /// The catalog is R+2 whole copies, without the small files.
    #[track_caller]
    pub fn check_catalog(&self) {
        let found = self.pool.sh("grep -rlF 'SQLite format 3' d?/shards");
        let sizes = Vec::from_iter(found.ok().stdout.lines().map(|shard| space_used(&self.pool.scratch.path(shard))));
        assert!(sizes.len() == 4 && sizes.iter().all(|size| *size < CATALOG_BYTES_MAX), "{sizes:?}");
    }

    /// From a mounted pool with all its disks.
    pub fn check_migrated(&mut self) {
        wait_until("the daemon has no work left", || {
            let status = self.pool.status();
            status["state"] == "healthy" && status["running"].is_null() && status["next_command"].is_null()
        });
        assert_eq!(self.pool.run("scrub --json").ok().json()["blocks_repaired"], 0);
        self.pool.remount();
        assert!(!self.pool.log().contains("migrat"));
        self.pool.unmount();
        self.check_catalog();
        for absent in [[0, 1], [2, 3], [4, 5], [0, 3], [1, 4]] {
            self.check_files_without(&absent);
        }
    }
}
