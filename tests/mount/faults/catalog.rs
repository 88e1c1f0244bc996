//! Lost pages of the catalog: `extract`, `-o salvage`, and the scrub that rebuilds it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{BLOCK, flip, overwrite, put, quick_pool, verify_file};
use crate::harness::{KIB, MIB, Pool, Scratch, random_bytes};

const HEADER: &[u8] = b"SQLite format 3\0";
/// An owner that nothing else has, and how an inode's record spells it.
const OWNER: u32 = 1_234_567;
const OWNER_IN_RECORD: &[u8] = &[0x87, 0xad, 0x4b];

/// Each file's contents by its path. `None` for one that cannot be read.
type Files = BTreeMap<String, Option<Vec<u8>>>;

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// The copies of the catalog on the disks.
struct Copies {
    /// Each shard, with the offset of its first page.
    shards: Vec<(PathBuf, usize)>,
    pages: Vec<Vec<u8>>,
}

impl Copies {
    fn of(pool: &Pool) -> Self {
        let mut copies = Self { shards: Vec::new(), pages: Vec::new() };
        for shard in (0..pool.disks.len()).flat_map(|disk| pool.shards(disk)) {
            let bytes = fs::read(&shard).unwrap();
            let Some(first) = bytes.chunks(BLOCK).position(|block| block.starts_with(HEADER)) else { continue };
            let file = &bytes[first * BLOCK..];
            let page_count = u32::from_be_bytes(*file[28..].first_chunk().unwrap());
            copies.pages = file.chunks(BLOCK).take(page_count as usize).map(Vec::from).collect();
            copies.shards.push((shard, first * BLOCK));
        }
        assert!(copies.shards.len() > 1, "the catalog was not found");
        copies
    }

    /// The pages that hold `part`, counted from 1.
    fn pages_with(&self, part: &[u8]) -> Vec<usize> {
        let found: Vec<usize> = (1..=self.pages.len()).filter(|page| contains(&self.pages[page - 1], part)).collect();
        assert!(!found.is_empty(), "no page has {part:?}");
        found
    }

    /// Spoils the page in every copy.
    fn lose(&self, page: usize) {
        self.shards.iter().for_each(|(shard, start)| flip(shard, start + (page - 1) * BLOCK + 2000));
    }

    fn lose_all_with(&self, part: &[u8]) {
        self.pages_with(part).into_iter().for_each(|page| self.lose(page));
    }
}

fn read_files(root: &Path, folder: &str, files: &mut Files) {
    for entry in fs::read_dir(root.join(&folder[1..])).unwrap().map(Result::unwrap) {
        let path = format!("{folder}{}", entry.file_name().to_str().unwrap());
        if entry.file_type().unwrap().is_dir() {
            read_files(root, &format!("{path}/"), files);
            continue;
        }
        let contents = fs::read(entry.path()).inspect_err(|error| assert_eq!(error.raw_os_error(), Some(libc::EIO)));
        files.insert(path, contents.ok());
    }
}

fn files_in(root: &Path) -> Files {
    let mut files = Files::new();
    read_files(root, "/", &mut files);
    files
}

fn named(report: &Value) -> BTreeSet<String> {
    report["unrecoverable"].as_array().unwrap().iter().map(|path| path.as_str().unwrap().to_owned()).collect()
}

fn fingerprint(pool: &Pool) -> String {
    pool.sh("find disks -printf '%p %s %T@ %C@\\n' -type f -exec cksum {} +").ok().stdout.clone()
}

/// An unmounted pool whose catalog has pages of every kind, and what it holds.
fn varied_pool() -> (Pool, Files) {
    let mut pool = quick_pool(3, "--data 2 --parity 1 --chunk-size 1M");
    pool.mount();
    pool.sh("mkdir -p mnt/a/b mnt/gone").ok();
    for index in 0..150 {
        let length = if index % 10 == 0 { 20 * KIB + index } else { 100 + index };
        let folder = if index % 2 == 0 { "a" } else { "a/b" };
        fs::write(pool.path(&format!("{folder}/{index:030}")), random_bytes(index as u64, length)).unwrap();
        fs::write(pool.path(&format!("gone/{index}")), "deleted").unwrap();
    }
    put(&pool, "large", 2 * MIB + 5);
    let sparse = fs::File::create(pool.path("sparse")).unwrap();
    sparse.write_all_at(b"first", 0).and_then(|()| sparse.write_all_at(b"last", 3 * MIB as u64)).unwrap();
    drop(sparse);
    rustix::fs::setxattr(pool.path("large"), "user.long", &[7; 9000], rustix::fs::XattrFlags::empty()).unwrap();
    pool.sh("ln mnt/large mnt/a/link && rm -r mnt/gone").ok();

    let files = files_in(&pool.mountpoint);
    pool.remount();
    pool.unmount();
    (pool, files)
}

/// An unmounted pool with 600 files in `d`. That in the middle has `OWNER`.
fn pool_of_many() -> Pool {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    pool.mount();
    put(&pool, "kept", 3 * MIB);
    fs::create_dir(pool.path("d")).unwrap();
    (0..600).for_each(|index| fs::write(pool.path(&format!("d/file-{index:03}")), format!("text {index}.")).unwrap());
    std::os::unix::fs::chown(pool.path("d/file-300"), Some(OWNER), None).unwrap();
    pool.remount();
    pool.unmount();
    pool
}

/// Every file is there and right, or is named.
#[track_caller]
fn assert_right_or_named(expected: &Files, found: &Files, named: &BTreeSet<String>, page: usize) {
    for (path, contents) in expected {
        let found = found.get(path).and_then(Option::as_ref);
        assert!(found == contents.as_ref() || (found.is_none() && named.contains(path)), "page {page}: {path}");
    }
    let is_known = |path: &String| expected.contains_key(path.trim_end_matches(".partial"));
    assert_eq!(found.keys().find(|path| !is_known(path)), None, "page {page}");
}

#[test]
fn each_page_in_turn_costs_only_its_own_files() {
    let (mut pool, files) = varied_pool();
    let copies = Copies::of(&pool);
    pool.sh("cp -a disks intact").ok();
    let mut harmless = 0;
    for page in 1..=copies.pages.len() {
        pool.sh("rm -rf out disks/*/* && cp -a intact/. disks").ok();
        copies.lose(page);

        let extracted = pool.run("extract --json --to out");
        let lost = named(&extracted.json());
        extracted.exits(if lost.is_empty() { 0 } else { 4 });
        assert_right_or_named(&files, &files_in(&pool.scratch.path("out")), &lost, page);
        // Only the leaves of tables with rowids, and their overflow pages, have rows that no other page has.
        let bytes = &copies.pages[page - 1];
        let rows = usize::from(u16::from_be_bytes([bytes[3], bytes[4]]));
        let names_at_stake = match bytes[0] {
            13 if page > 2 && rows > 1 => files.len() - 1,
            0 | 13 if page > 2 => 2,
            _ => 0,
        };
        assert!(lost.len() <= names_at_stake, "page {page} cost {lost:?}");
        harmless += usize::from(lost.is_empty());

        assert_eq!(named(&pool.run("scrub --json").json()), lost, "page {page}");
        pool.mount();
        let found = files_in(&pool.mountpoint);
        assert_right_or_named(&files, &found, &lost, page);
        for (path, _) in found.iter().filter(|(_, contents)| contents.is_none()) {
            fs::remove_file(pool.path(&path[1..])).unwrap();
        }
        pool.run("scrub").ok();
        assert_eq!(pool.status()["state"], "healthy", "page {page}");
        pool.unmount();
    }
    assert!(harmless > 12 && harmless < copies.pages.len(), "{harmless} of {}", copies.pages.len());
}

#[test]
fn a_salvage_mount_shows_what_extract_saves_and_writes_nothing() {
    let mut pool = pool_of_many();
    let copies = Copies::of(&pool);
    copies.lose(1);
    copies.lose_all_with(b"text 10.");
    copies.lose_all_with(b"file-500");
    let before = fingerprint(&pool);

    let lost = named(&pool.run("extract --json --partial skip --to out").exits(4).json());
    assert!(lost.contains("/d/file-010") && lost.contains("/lost+found"), "{lost:?}");
    let saved = files_in(&pool.scratch.path("out"));
    let nameless = saved.iter().find(|(_, contents)| contents.as_deref() == Some(b"text 500."));
    assert!(nameless.unwrap().0.starts_with("/lost+found/#"));

    pool.mount_with("salvage", &[]);
    let (readable, damaged): (Files, Files) = files_in(&pool.mountpoint).into_iter().partition(|file| file.1.is_some());
    assert!(readable == saved);
    assert!(damaged.keys().all(|path| lost.contains(path)));
    assert_eq!(readable.len() + damaged.len(), 601);
    pool.sh("cp mnt/d/file-010 copy").exits(1).says("Input/output error");
    pool.sh("touch mnt/new").exits(1).says("Read-only");
    pool.unmount();
    assert_eq!(fingerprint(&pool), before);
}

#[test]
fn three_dead_disks_of_twelve_leave_most_files_and_a_line_for_each_other() {
    let mut pool = quick_pool(12, "--data 4 --parity 2 --chunk-size 1M");
    pool.mount();
    (0..36).for_each(|index| put(&pool, &format!("file-{index}"), MIB - index));
    pool.unmount();
    [0, 1, 2].into_iter().for_each(|disk| pool.wipe(disk));

    let run = pool.run("extract --to out");
    let lines = run.stdout.lines().filter(|line| line.starts_with("unrecoverable: ")).count();
    let saved: Vec<usize> = (0..36).filter(|index| pool.scratch.path(format!("out/file-{index}")).exists()).collect();
    assert!(saved.len() >= 18 && saved.len() + lines == 36, "{run:?}");
    assert!(!run.stderr.contains("mendfs extract"), "{run:?}");

    pool.mount_with("salvage", &[]);
    saved.into_iter().for_each(|index| verify_file(&pool, &format!("file-{index}"), MIB - index));
    pool.unmount();
}

#[test]
fn files_of_a_lost_page_are_named_until_they_are_deleted_or_restored() {
    let mut pool = pool_of_many();
    Copies::of(&pool).lose_all_with(OWNER_IN_RECORD);
    pool.mount();
    let inode_number = pool.path("d/file-599").metadata().unwrap().ino();

    let lost = named(&pool.run("scrub --json").exits(4).json());
    assert!(lost.contains("/d/file-300") && lost.len() < 100, "{lost:?}");
    pool.kill();
    pool.mount();
    assert_eq!(named(&pool.run("scrub --json").exits(4).json()), lost);
    assert_eq!(pool.status()["state"], "data-lost");
    assert_eq!(pool.path("d/file-599").metadata().unwrap().ino(), inode_number);
    pool.sh("cat mnt/d/file-300").exits(1).says("Input/output error");
    pool.sh("echo more >> mnt/d/file-300").exits(1).says("Input/output error");

    pool.sh("echo restored > mnt/d/file-300 && grep -q restored mnt/d/file-300").ok();
    assert_eq!(named(&pool.run("scrub --json").exits(4).json()).len(), lost.len() - 1);
    pool.sh("rm -r mnt/d").ok();
    pool.run("scrub").ok();
    assert_eq!(pool.status()["state"], "healthy");
    verify_file(&pool, "kept", 3 * MIB);
    pool.unmount();
}

#[test]
fn a_pool_mounts_without_its_first_pages_and_uses_no_number_twice() {
    let mut pool = pool_of_many();
    pool.mount();
    let last_number = pool.path("d/file-599").metadata().unwrap().ino();
    pool.sh("rm mnt/d/file-59?").ok();
    pool.remount();
    pool.unmount();
    let copies = Copies::of(&pool);
    // The schema, the pointer map, the root of the inodes, and the counter.
    [1, 2, 3, 12].into_iter().for_each(|page| copies.lose(page));

    pool.run("status").exits(4).says("mendfs scrub");
    pool.mount();
    assert_eq!(files_in(&pool.mountpoint).values().flatten().count(), 591);
    put(&pool, "new", 10);
    assert!(pool.path("new").metadata().unwrap().ino() > last_number);
    pool.run("scrub").ok();
    pool.unmount();
}

#[test]
fn scrub_heals_lost_pages_from_memory_and_names_what_is_not_there() {
    let mut pool = pool_of_many();
    let copies = Copies::of(&pool);
    pool.mount();
    pool.sh("ls -lR mnt && cat mnt/d/file-000").ok();
    [1, 3].into_iter().for_each(|page| copies.lose(page));
    copies.lose_all_with(OWNER_IN_RECORD);
    copies.lose_all_with(b"text 0.");
    pool.run("scrub").ok();

    // These make the catalog larger than its cache.
    pool.sh("mkdir mnt/e; for name in $(seq 1500); do printf %1400s \"late $name.\" > mnt/e/$name; done").ok();
    pool.remount();
    pool.unmount();
    let copies = Copies::of(&pool);
    pool.mount_with("catalog_cache=1M", &[]);
    copies.lose_all_with(b"late 1200.");
    let lost = named(&pool.run("scrub --json").exits(4).json());
    assert!(lost.contains("/e/1200") && lost.len() < 10, "{lost:?}");
    pool.kill();
    pool.mount_with("ro", &[]);
    assert_eq!(pool.path("d/file-300").metadata().unwrap().uid(), OWNER);
    assert_eq!(files_in(&pool.mountpoint).values().flatten().count(), 2101 - lost.len());
    pool.unmount();
}

#[test]
fn scrub_gives_up_no_page_that_a_missing_disk_may_have() {
    let mut pool = pool_of_many();
    let mut copies = Copies::of(&pool);
    let (intact, _) = copies.shards.pop().unwrap();
    let away = pool.disks.iter().position(|disk| intact.starts_with(disk)).unwrap();
    copies.lose_all_with(OWNER_IN_RECORD);

    pool.mount_with("rw", &[away]);
    assert!(named(&pool.run("scrub --json").exits(4).json()).contains("(catalog)"));
    assert!(pool.log().contains("missing, out of date or unreadable"));
    pool.unmount();

    assert_eq!(pool.status()["state"], "data-lost");

    // Replacing the disk is what gives its copy up.
    pool.wipe(away);
    pool.run(&format!("repair --onto disks/{away}")).exits(4);
    let lost = named(&pool.run("scrub --json").exits(4).json());
    assert!(lost.contains("/d/file-300") && !lost.contains("(catalog)"), "{lost:?}");
}

#[test]
fn scrub_finds_no_fault_in_a_catalog_that_is_changing() {
    let mut pool = pool_of_many();
    pool.mount();
    let churn = "while [ ! -e stop ]; do
        cp -a mnt/d mnt/e; ln mnt/e/file-00? mnt; head -c 900000 mnt/kept >> mnt/e/file-100
        mv mnt/e mnt/d/e; rm -r mnt/d/e mnt/file-00?
    done";
    let writer = pool.scratch.start(pool.scratch.command("bash").args(["-ec", churn]));
    for _ in 0..40 {
        assert_eq!(pool.run("scrub --json").ok().json()["blocks_repaired"], 0, "{}", pool.log());
    }
    pool.sh("touch stop").ok();
    pool.scratch.wait(writer).ok();
    pool.unmount();
}

#[test]
fn a_pool_of_format_1_is_salvaged_and_migrated_without_some_pages() {
    let scratch = Scratch::new();
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1.tar.gz");
    scratch.run(scratch.command("tar").arg("-xzf").arg(archive)).ok();
    let mut pool = Pool::existing(&scratch, (0..6).map(|disk| scratch.path(format!("diagonal/d{disk}"))).collect());
    // Without their records the journals cannot stand in for the pages, and the pool is as of its checkpoint.
    pool.disks.iter().for_each(|disk| overwrite(&disk.join("journal"), BLOCK, &[0; 31 * BLOCK]));
    pool.mount_with("ro", &[]);
    pool.sh("(cd mnt/tree && bash ../../describe.sh) > intact").ok();
    pool.unmount();

    // Format 1 stripes the pages over the four data nodes. These are the schema, an index's root and the counter.
    for disk in 0..6 {
        let shard = &pool.shards(disk)[0];
        let node = usize::from(fs::read(shard).unwrap()[32]);
        let lost_rows = [1, 5, 12].map(|page| ((page - 1) / 4, (page - 1) % 4));
        for (row, _) in lost_rows.into_iter().filter(|(_, own)| node == *own || node >= 4) {
            flip(shard, (1 + row) * BLOCK + 2000);
        }
    }

    let compare = "(cd mnt/tree && bash ../../describe.sh) | diff -a intact -";
    pool.mount_with("salvage", &[]);
    assert!(pool.log().contains("Using all of the catalog that can be read"));
    pool.sh(compare).ok();
    pool.unmount();

    pool.mount();
    pool.run("scrub").ok();
    pool.remount();
    pool.sh(compare).ok();
    assert_eq!(pool.status()["state"], "healthy");
    pool.unmount();
}

#[test]
fn a_catalog_that_is_only_out_of_reach_is_not_rebuilt() {
    let mut pool = quick_pool(6, "--chunk-size 64K");
    pool.mount();
    pool.sh("mkdir mnt/many && cd mnt/many && for name in $(seq 1500); do printf %1400d 1 > $name; done").ok();
    put(&pool, "file", 10 * MIB);
    pool.unmount();
    // With all of it in memory, scrub would write it anew.
    pool.mount_with("catalog_cache=1M", &[]);
    let copies = Vec::from_iter(pool.catalog_copies().into_iter().map(|(_, copy)| copy));
    let aside = |copy: &Path| {
        copy.ancestors().nth(4).unwrap().join(format!("aside{}", copies.iter().position(|own| own == copy).unwrap()))
    };
    copies.iter().for_each(|copy| fs::rename(copy, aside(copy)).unwrap());
    assert_ne!(pool.run("scrub").code, Some(0));
    pool.kill();
    copies.iter().for_each(|copy| fs::rename(aside(copy), copy).unwrap());

    pool.mount();
    assert_eq!(fs::read_dir(pool.path("many")).unwrap().count(), 1500);
    verify_file(&pool, "file", 10 * MIB);
}
