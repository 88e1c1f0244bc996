//! Fuzz targets for everything that mendfs parses; `tools/soak/fuzz.sh` runs them.
//!
//! Each input is planted in a fresh copy of a small pool in memory, or sent to one.
//! Its first byte picks the pool's code, but for the control socket, which speaks JSON.

mod disks;
mod memory;
mod peers;
mod specimen;

use std::path::Path;

use self::specimen::Specimen;
use crate::code::Family;

type Target = fn(Specimen, &[u8]);
type Seeds = fn(&Specimen) -> Vec<Vec<u8>>;

pub struct Fuzzer {
    target: Target,
    pools: Vec<Specimen>,
}

impl Fuzzer {
    /// Also adds the target's seeds to the corpus in `folder`.
    pub fn new(name: &str, folder: &Path) -> Self {
        let (target, seeds, families): (Target, Seeds, &[Family]) = match name {
            "label" => (disks::label, disks::label_seeds, &Family::ALL),
            "journal" => (disks::journal, disks::journal_seeds, &Family::ALL),
            "shard" => (disks::shard, disks::shard_seeds, &Family::ALL),
            "control" => (peers::control, peers::control_seeds, &[Family::Diagonal]),
            "helper" => (peers::helper, peers::helper_seeds, &Family::ALL),
            _ => panic!("there is no target {name}; tools/soak/fuzz.sh lists them"),
        };
        let pools: Vec<Specimen> = families.iter().map(|family| Specimen::load(*family, folder)).collect();
        for (code, pool) in (0..).zip(&pools) {
            let choice = if pools.len() > 1 { vec![code] } else { Vec::new() };
            for (index, seed) in seeds(pool).iter().enumerate() {
                let path = folder.join(format!("corpus/seed-{code}-{index}"));
                std::fs::write(path, [&choice[..], seed].concat()).expect("the corpus can be written");
            }
        }
        Self { target, pools }
    }

    pub fn run(&self, input: &[u8]) {
        match (&self.pools[..], input) {
            ([pool], _) => (self.target)(pool.clone(), input),
            (pools, [code, rest @ ..]) => (self.target)(pools[usize::from(*code) % pools.len()].clone(), rest),
            _ => {}
        }
    }
}
