//! The targets for labels, journals and shards.
//!
//! A checksum would stop nearly every input, so most parts seal the input with a valid
//! one. The pool is then opened and used, which decodes whatever the input holds. Such
//! a forgery may change what files read as; only damage to shards must not.

use super::specimen::{DISKS, PARITY, Specimen};
use crate::base::frame;
use crate::disk::volume::Name;
use crate::format::{Label, Record};
use crate::store::NoHelpers;
use crate::upkeep::{JobKind, Status};

/// The first byte of each input picks the disks that it goes to, and how the pool is opened.
struct Plan(u8);

impl Plan {
    const SEEDS: [u8; 5] = [0x01, 0x0f, 0x11, 0x13, 0x1f];

    fn disks(&self) -> impl Iterator<Item = usize> {
        (0..DISKS).filter(|disk| self.0 >> disk & 1 == 1)
    }

    fn is_writable(&self) -> bool {
        self.0 & 0x10 != 0
    }

    fn seeds(bodies: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let seeds_of = |(part, body): (u8, &Vec<u8>)| Self::SEEDS.map(|plan| [&[plan, part], &body[..]].concat());
        (0..).zip(bodies).flat_map(seeds_of).collect()
    }

    /// Returns the pool's files, if it could be opened.
    fn exercise(&self, pool: &Specimen) -> Option<std::sync::Arc<crate::fs::Fs>> {
        let fs = match self.is_writable() {
            true => {
                let (fs, upkeep) = pool.upkeep().ok()?;
                let _ = upkeep.scrub(&upkeep.new_job(JobKind::Scrub, None), &NoHelpers);
                fs
            }
            false => pool.open(false).ok()?,
        };
        Status::of(fs.store(), None, None, None);
        let _ = pool.read(&fs);
        Some(fs)
    }
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

pub fn label_seeds(pool: &Specimen) -> Vec<Vec<u8>> {
    let label = pool.label(0);
    Plan::seeds(&[Label::FRAME.seal(&label), frame::encode(&label), label.state])
}

/// The parts: the whole file, the frame's body, and the store's state in it.
pub fn label(mut pool: Specimen, input: &[u8]) {
    let [plan, part, body @ ..] = input else { return };
    let plan = Plan(*plan);
    for disk in plan.disks() {
        let own = pool.label(disk);
        let bytes = match (part % 3, frame::decode::<Label>(body)) {
            (0, _) => body.to_vec(),
            (1, Some(label)) if disk > 0 => Label::FRAME.seal(&Label { identity: own.identity, ..label }),
            (1, _) => Label::FRAME.seal_body(body),
            _ => Label::FRAME.seal(&Label { state: body.to_vec(), ..own }),
        };
        (0..2).for_each(|copy| pool.file(disk, Name::Label(copy)).clone_from(&bytes));
    }
    plan.exercise(&pool);
}

pub fn journal_seeds(pool: &Specimen) -> Vec<Vec<u8>> {
    let (record, ..) = pool.records(0).pop().expect("the journal has records");
    let head = frame::encode(&(pool.label(0).identity, pool.disks[0][&Name::Journal].len() as u64));
    let [summary, short] = [(); 2].map(|()| record.summary.clone());
    Plan::seeds(&[Record::FRAME.seal(&record), head, frame::encode(&record), summary, short])
}

/// The parts: the last record's bytes, the head's body, that record's body, the summary
/// in it, and the summary again with the record lost on the last disk, as after a crash.
pub fn journal(mut pool: Specimen, input: &[u8]) {
    let [plan, part, body @ ..] = input else { return };
    let plan = Plan(*plan);
    for disk in plan.disks() {
        let (own, offset, frame_bytes) = pool.records(disk).pop().expect("the journal has records");
        let (offset, bytes) = match part % 5 {
            0 => (offset, body.to_vec()),
            1 => (0, Record::HEAD.seal_body(body)),
            2 => (offset, Record::FRAME.seal_body(body)),
            4 if disk == DISKS - 1 => (offset, vec![0; frame_bytes]),
            _ => (offset, Record::FRAME.seal(&Record { summary: body.to_vec(), ..own })),
        };
        overwrite(pool.file(disk, Name::Journal), offset, &bytes);
    }
    plan.exercise(&pool);
}

fn shard_names(pool: &Specimen) -> Vec<Name> {
    pool.disks[0].range(Name::Shard(0)..).map(|(name, _)| *name).collect()
}

pub fn shard_seeds(pool: &Specimen) -> Vec<Vec<u8>> {
    let start_of = |name: &Name| [&[0, 0], &pool.disks[0][name][..128.min(pool.disks[0][name].len())]].concat();
    Plan::seeds(&shard_names(pool).iter().map(start_of).collect::<Vec<_>>())
}

/// Overwrites a shard from some offset on, and perhaps cuts it off there. Reads must never
/// give wrong bytes, and must succeed while parity covers the damaged disks.
pub fn shard(mut pool: Specimen, input: &[u8]) {
    let [plan, which, low, high, bytes @ ..] = input else { return };
    let (plan, names) = (Plan(*plan), shard_names(&pool));
    let (name, offset) = (names[usize::from(which & 0x7f) % names.len()], u16::from_le_bytes([*low, *high]).into());
    for disk in plan.disks() {
        let file = pool.file(disk, name);
        overwrite(file, offset, bytes);
        if which & 0x80 != 0 {
            file.truncate(offset + bytes.len());
        }
    }
    let is_read = plan.exercise(&pool).is_some_and(|fs| pool.reads_back(&fs));
    assert!(is_read || plan.disks().count() > PARITY, "damage within parity made a read fail");
}
