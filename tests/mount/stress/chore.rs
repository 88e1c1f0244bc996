//! The upkeep that runs beside the workers.

use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::PARITY;
use crate::harness::{CODES, Pool};

const DATA_MAX: usize = 4;

#[derive(Debug)]
pub enum Chore {
    Scrub,
    /// Wipes a disk and rebuilds it.
    Repair {
        disk: PathBuf,
        method: &'static str,
    },
    Add(PathBuf),
    Remove(PathBuf),
    Convert {
        data: usize,
        code: &'static str,
    },
}

/// The ways to choose a chore. With one removal for each addition, a pool of seven disks never has fewer than six.
pub const KINDS: [fn(&Pool, &mut Rng) -> Chore; 5] = [
    |_, _| Chore::Scrub,
    |pool, random| Chore::Repair {
        disk: any_disk(pool, random),
        method: random.choice(["low-bandwidth", "conventional"]).unwrap(),
    },
    |pool, random| Chore::Add(pool.scratch.path(format!("disks/{:08x}", random.u32(..)))),
    |pool, random| Chore::Remove(any_disk(pool, random)),
    |_, random| Chore::Convert { data: random.usize(2..=DATA_MAX), code: random.choice(CODES).unwrap() },
];

fn any_disk(pool: &Pool, random: &mut Rng) -> PathBuf {
    random.choice(&pool.disks).unwrap().clone()
}

fn is_member(pool: &Pool, disk: &Path) -> bool {
    pool.status()["disks"].as_array().unwrap().iter().any(|member| member["path"] == disk.to_str().unwrap())
}

impl Chore {
    /// The command, without its pool.
    pub fn words(&self) -> String {
        match self {
            Self::Scrub => "scrub --json".to_owned(),
            Self::Repair { disk, method } => format!("repair --force --method {method} --onto {}", disk.display()),
            Self::Add(disk) => format!("add --force --disk {}", disk.display()),
            Self::Remove(disk) => format!("remove --disk {}", disk.display()),
            Self::Convert { data, code } => format!("convert --data {data} --parity {PARITY} --code {code}"),
        }
    }

    pub fn prepare(&self, pool: &mut Pool) {
        pool.wait_for_state("healthy");
        match self {
            Self::Repair { disk, .. } => {
                pool.wipe(pool.disks.iter().position(|known| known == disk).unwrap());
                pool.wait_for_state("degraded");
            }
            Self::Add(disk) => {
                std::fs::create_dir(disk).unwrap();
                pool.disks.push(disk.clone());
            }
            _ => {}
        }
    }

    /// Does the chore, or what a kill has left of it.
    pub fn carry_through(&self, pool: &mut Pool) {
        let run = pool.run(&self.words());
        match self {
            Self::Scrub => assert_eq!(run.ok().json()["blocks_repaired"], 0, "nothing has damaged a block"),
            // The command fails if the disk has left already.
            Self::Remove(disk) => {
                assert!(!is_member(pool, disk), "{run:#?}");
                pool.disks.retain(|known| known != disk);
            }
            _ => {
                run.ok();
            }
        }
        pool.wait_for_state("healthy");
    }
}
