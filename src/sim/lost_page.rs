//! Pages of the catalog are lost on every drive, and crashes interrupt the scrub that rebuilds it.
//!
//! A file may then be named as lost, or lose its name. None may give a wrong byte, and
//! what could be salvaged before the rebuilding can be read after it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::drive::Drive;
use super::life::{open, some_spec};
use super::machine::{Machine, Shared, sites};
use crate::base::error::{Errno, Result};
use crate::code::BLOCK_BYTES;
use crate::disk::Settings;
use crate::disk::volume::Name;
use crate::fs::{Fs, Ino, NewInode, ROOT, Visit, Writer, is_live};
use crate::store::{Blueprint, NoHelpers, Store, Strictness};
use crate::upkeep::{JobKind, Upkeep};

/// Every other one has snapshots.
const POOLS_DEFAULT: u64 = 2;
const LOSSES_PER_POOL: usize = 40;
/// The roots, and all that describes the file.
const FIRST_PAGES: usize = 23;
const DRIVES: usize = 6;
const FILES: usize = 160;

type Contents = BTreeMap<Ino, Vec<u8>>;

fn settings(writable: bool) -> Settings {
    Settings { threads: false, ..Settings::new(writable) }
}

/// Writes a few stretches with holes between them, some over others.
fn scribble(fs: &Fs, ino: Ino, contents: &mut Vec<u8>, random: &mut Rng) -> Result<()> {
    let reach = [200, 200, 200, 3000, 3000, 40_000, 400_000][random.usize(..7)];
    for _ in 0..random.u8(1..4) {
        let start = random.usize(..reach);
        let end = start + random.usize(1..reach / 2);
        contents.resize(contents.len().max(end), 0);
        random.fill(&mut contents[start..end]);
        fs.write(ino, start as u64, &contents[start..end], Writer::Privileged)?;
        if random.u8(..4) == 0 {
            fs.commit()?;
        }
    }
    Ok(())
}

/// Takes a snapshot, and changes some of the files.
fn freeze(fs: &Fs, name: &str, contents: &mut Contents, random: &mut Rng) -> Result<()> {
    fs.create_snapshot(name)?;
    let base = fs.snapshot_root(name)? - ROOT;
    for (ino, mut bytes) in contents.clone().into_iter().filter(|(ino, _)| is_live(*ino)) {
        contents.insert(base + ino, bytes.clone());
        if random.u8(..3) == 0 {
            scribble(fs, ino, &mut bytes, random)?;
            contents.insert(ino, bytes);
        }
    }
    Ok(())
}

fn fill(fs: &Fs, has_snapshots: bool, random: &mut Rng) -> Result<Contents> {
    let mut directories = vec![ROOT];
    let mut files = Vec::new();
    let mut contents = Contents::new();
    for index in 0..FILES {
        let parent = directories[random.usize(..directories.len())];
        let name = format!("{index:050}");
        let mode = if index % 16 == 0 { libc::S_IFDIR } else { libc::S_IFREG };
        let inode = fs.make(parent, Some(name.as_bytes()), NewInode { mode, ..NewInode::default() })?;
        if inode.is_directory() {
            directories.push(inode.ino);
        } else {
            scribble(fs, inode.ino, contents.entry(inode.ino).or_default(), random)?;
            files.push((parent, name, inode.ino));
        }
        fs.forget(inode.ino, 1);
    }

    for name in ["older", "newer"].into_iter().filter(|_| has_snapshots) {
        freeze(fs, name, &mut contents, random)?;
    }

    // This leaves free pages with old rows on them.
    for (parent, name, ino) in &files[FILES / 4..FILES / 2] {
        fs.remove(*parent, name.as_bytes(), false)?;
        contents.remove(ino);
    }
    Ok(contents)
}

/// A closed pool, what its files hold, and the pages of its catalog.
fn make_pool(has_snapshots: bool, random: &mut Rng) -> Result<(Machine, Contents, Vec<Vec<u8>>)> {
    let drives = (0..DRIVES).map(|_| Drive { total_bytes: 64 << 20, ..Drive::default() }).collect();
    let machine = Arc::new(Mutex::new(Machine::new(drives, random.fork())));
    let blueprint = Blueprint { spec: some_spec(random, DRIVES), chunk_bytes: Some(128 << 10), unit_bytes: None };
    let fs = Fs::create(sites(&machine), settings(true), &blueprint, (0, 0))?;
    let contents = fill(&fs, has_snapshots, random)?;
    fs.flush()?;

    let mut catalog = vec![0; fs.store().catalog_file().length() as usize];
    fs.store().catalog_file().read(0, &mut catalog)?;
    fs.close()?;
    machine.lock().restart(true);
    let closed = machine.lock().clone();
    Ok((closed, contents, catalog.chunks(BLOCK_BYTES).map(Vec::from).collect()))
}

/// Spoils every block that holds `page`.
fn lose(machine: &mut Machine, page: &[u8], random: &mut Rng) {
    let mut block = vec![0; BLOCK_BYTES];
    for drive in &mut machine.drives {
        // The catalog has the first chunk.
        let Some(id) = drive.files.shards().next() else { continue };
        let shard = drive.files.get(Name::Shard(id)).expect("it was listed");
        for number in 1..shard.length() / BLOCK_BYTES as u64 {
            let read = shard.read(number * BLOCK_BYTES as u64, &mut block);
            if read.is_ok() && block == page {
                shard.spoil_page(number, random);
            }
        }
    }
}

/// Whether all of a file can be read. It panics if anything that can is wrong.
fn is_whole(fs: &Fs, ino: Ino, size: u64, expected: &[u8]) -> bool {
    let mut is_whole = true;
    let mut block = [0; BLOCK_BYTES];
    for offset in (0..size).step_by(BLOCK_BYTES) {
        match fs.read(ino, offset, &mut block) {
            Ok(count) => {
                // The stand-in for a lost inode may go on past the file's end, with zeros.
                let expected = expected.iter().copied().chain(std::iter::repeat(0)).skip(offset as usize);
                assert!(expected.take(count).eq(block[..count].iter().copied()), "inode {ino} is wrong at {offset}");
            }
            Err(error) => {
                assert!(error.errno() == Errno::IO && fs.is_damaged(ino), "inode {ino}: {error}");
                is_whole = false;
            }
        }
    }
    assert!(!is_whole || size == expected.len() as u64, "inode {ino} has the wrong size");
    is_whole
}

/// The files that can be read in full.
fn whole_files(fs: &Fs, contents: &Contents) -> BTreeSet<Ino> {
    let mut whole = BTreeSet::new();
    let mut note = |_: &Path, visit: Visit| {
        match visit {
            Visit::Enter(inode) if inode.is_file() => match contents.get(&inode.ino) {
                Some(expected) if is_whole(fs, inode.ino, inode.size, expected) => drop(whole.insert(inode.ino)),
                Some(_) => {}
                None => panic!("deleted inode {} is back", inode.ino),
            },
            Visit::Lost(ino) if is_live(ino) => panic!("inode {ino} is out of reach"),
            _ => {}
        }
        Ok(())
    };
    fs.walk(&mut note).expect("the tree can be walked");
    for snapshot in fs.snapshots() {
        let root = fs.snapshot_root(&snapshot.name).expect("it is listed");
        fs.walk_from(root, PathBuf::new(), |_| true, &mut note).expect("the snapshot can be walked");
    }
    whole
}

fn salvaged_files(machine: &Shared, contents: &Contents) -> BTreeSet<Ino> {
    let store = Store::open(sites(machine), settings(false), Strictness::Salvage).expect("the store opens");
    whole_files(&Fs::salvage(store.into()).expect("it can be salvaged"), contents)
}

/// Returns the paths that it names.
fn scrub(fs: &Arc<Fs>) -> Result<Vec<String>> {
    let upkeep = Upkeep::new(fs.clone(), None, Box::new(drop));
    let job = Arc::new(upkeep.new_job(JobKind::Scrub, None));
    Ok(upkeep.run(&job, |job| upkeep.scrub(job, &NoHelpers))?.unrecoverable)
}

fn open_and_scrub(machine: &Shared) -> Result<Arc<Fs>> {
    let fs = Arc::new(open(machine, true, Strictness::Whole)?);
    scrub(&fs)?;
    Ok(fs)
}

fn delete_damaged_files(fs: &Fs) -> Result<()> {
    let mut parents = Vec::new();
    fs.walk(|path, visit| {
        match visit {
            Visit::Enter(inode) if inode.is_directory() => parents.push(inode.ino),
            Visit::Leave(_) => drop(parents.pop()),
            Visit::Enter(inode) if fs.is_damaged(inode.ino) => {
                let name = path.file_name().expect("it is not the root");
                fs.remove(*parents.last().expect("it has a parent"), name.as_encoded_bytes(), false)?;
            }
            _ => {}
        }
        Ok(())
    })
}

/// Returns how many files were lost.
fn recover(machine: &Shared, contents: &Contents, random: &mut Rng) -> Result<usize> {
    let mut whole = salvaged_files(machine, contents);
    for _ in 0..2 {
        machine.lock().crash_after(Some(random.u32(..400)));
        let scrubbed = open_and_scrub(machine);
        assert!(scrubbed.is_ok() || machine.lock().has_crashed(), "{:?}", scrubbed.err());
        machine.lock().restart(random.bool());
        drop(scrubbed);
        assert_eq!(salvaged_files(machine, contents), whole, "after a crash");
    }

    let fs = open_and_scrub(machine)?;
    fs.check_catalog()?;
    assert_eq!(whole_files(&fs, contents), whole, "after the rebuilding");
    delete_damaged_files(&fs)?;
    assert_eq!(whole_files(&fs, contents), whole, "after deleting the rest");

    // The older snapshot is read through what the newer has left.
    let lost_count = contents.len() - whole.len();
    while let Some(newest) = fs.snapshots().pop() {
        fs.delete_snapshots(&[newest.name])?;
        fs.compact(&Upkeep::new(fs.clone(), None, Box::new(drop)).new_job(JobKind::CatchUp, None))?;
        whole.retain(|ino| fs.has_tree_of(*ino));
        assert_eq!(whole_files(&fs, contents), whole, "after deleting a snapshot");
    }
    assert_eq!(scrub(&fs)?, [""; 0]);
    assert_eq!(fs.snapshot_totals().held_bytes, 0);
    Ok(lost_count)
}

#[test]
fn a_lost_catalog_page_gives_no_wrong_byte_and_is_got_over() {
    let mut files_lost = 0;
    for seed in 0..super::setting("MENDFS_SIM_POOLS").unwrap_or(POOLS_DEFAULT) {
        let mut random = Rng::with_seed(seed);
        let (intact, contents, pages) = make_pool(seed % 2 == 1, &mut random).expect("the pool can be made");
        for round in 0..LOSSES_PER_POOL {
            let mut machine = intact.clone();
            let mut lost = vec![if round < FIRST_PAGES { round } else { random.usize(..pages.len()) }];
            if round >= FIRST_PAGES {
                lost.extend((0..random.u8(..4)).map(|_| random.usize(..FIRST_PAGES)));
            }
            println!("seed {seed} loses the pages with the indexes {lost:?}");
            lost.iter().for_each(|index| lose(&mut machine, &pages[*index], &mut random));
            files_lost += recover(&Arc::new(Mutex::new(machine)), &contents, &mut random).expect("it recovers");
        }
    }
    assert!(files_lost > 0, "the losses missed the catalog");
}
