//! Making and deleting snapshots and rolling back, in the pool and in the model.
//!
//! The model has a snapshot's files where programs see them, so every check of the files is one of all snapshots.

use std::sync::Arc;

use super::life::Simulation;
use super::model::{FOLDER, Node, Tree, is_frozen};
use super::world::World;
use crate::fs::Owner;
use crate::upkeep::{JobKind, Upkeep};

const SNAPSHOTS_MAX: usize = 4;

/// A snapshot's name is a number above those of the older ones.
fn snapshot_of(path: &str) -> Option<u32> {
    path.strip_prefix(FOLDER)?.split('/').nth(1)?.parse().ok()
}

fn freeze(tree: &mut Tree, number: u32) {
    let live = tree.iter().filter(|(path, _)| !is_frozen(path));
    let copies: Tree = live.map(|(path, node)| (format!("{FOLDER}/{number}{path}"), node.clone())).collect();
    tree.extend(copies);
    tree.insert(format!("{FOLDER}/{number}"), Node::Directory);
}

fn thaw(tree: &mut Tree, number: u32) {
    tree.retain(|path, _| snapshot_of(path).is_some_and(|own| own <= number));
    let top = format!("{FOLDER}/{number}/");
    let copies: Tree =
        tree.iter().filter_map(|(path, node)| Some((format!("/{}", path.strip_prefix(&top)?), node.clone()))).collect();
    tree.extend(copies);
}

impl World {
    /// Oldest first.
    pub fn snapshots(&self) -> Vec<u32> {
        let mut numbers: Vec<u32> = self.model.present().keys().filter_map(|path| snapshot_of(path)).collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    fn delete_snapshot(&mut self, number: u32) {
        log::info!("delete snapshot {number}");
        self.apply(
            |tree| tree.retain(|path, _| snapshot_of(path) != Some(number)),
            |fs| fs.delete_snapshots(&[number.to_string()]),
        );
        self.counts.add("snapshots deleted");
    }

    pub fn change_snapshots(&mut self) {
        let numbers = self.snapshots();
        if self.random.usize(..SNAPSHOTS_MAX) < numbers.len() {
            let index = self.random.usize(..numbers.len());
            return self.delete_snapshot(numbers[index]);
        }
        let number = numbers.last().map_or(0, |last| last + 1);
        log::info!("take snapshot {number}");
        self.apply(|tree| freeze(tree, number), |fs| fs.create_snapshot(&number.to_string()));
        self.counts.add("snapshots taken");
    }

    /// To be called while no file is in use.
    pub fn perhaps_roll_back(&mut self) {
        if !self.takes_snapshots || self.random.u8(..6) > 0 {
            return;
        }
        let numbers = self.snapshots();
        let Some(number) = self.random.choice(numbers) else { return };
        log::info!("roll back to snapshot {number}");
        // Files are so small here that no group fills up in the midst of it. So commits come between its steps.
        let (fs, mut random) = (self.fs(), self.random.fork());
        let between_steps = move || if random.u8(..6) == 0 { fs.commit() } else { Ok(()) };
        self.plan_crash(40);
        self.apply(|tree| thaw(tree, number), |fs| fs.roll_back_in_steps(&number.to_string(), true, between_steps));
        self.machine.lock().crash_after(None);
        self.counts.add(if self.has_crashed() { "crashes during a rollback" } else { "rollbacks" });
    }
}

impl Simulation {
    /// Once the snapshots are deleted they hold nothing, and once the files are too, only the catalog is left.
    pub fn check_no_space_is_leaked(&self) {
        let mut world = self.world.lock();
        let fs = world.fs();
        let job = Arc::new(Upkeep::new(fs.clone(), None, Box::new(drop)).new_job(JobKind::CatchUp, None));
        let tidy = || fs.flush().and_then(|()| fs.compact(&*job)).and_then(|()| fs.flush()).expect("it can be tidied");
        world.machine.lock().drives.iter_mut().for_each(|drive| drive.ballast_bytes = 0);
        fs.store().space().refresh();

        world.snapshots().into_iter().for_each(|number| world.delete_snapshot(number));
        tidy();
        assert_eq!(fs.snapshot_totals(), Default::default(), "deleted snapshots hold space");
        world.check_files();
        fs.check_catalog().expect("the catalog is sound");

        while let Some((path, _)) = world.some_file() {
            world.remove(&path, false);
        }
        tidy();
        let leaked: Vec<_> = fs.chunks(0).filter(|listed| listed.owner != Owner::Catalog).collect();
        assert!(leaked.is_empty(), "chunk {:x} is left when all is deleted", leaked[0].chunk.id);
        world.check_shards();
    }
}
