//! Snapshots that are taken while the workers are busy, and must show the same ever after.

use fastrand::Rng;

use crate::harness::Pool;

const SNAPSHOTS_MAX: usize = 3;

/// Each snapshot's name, and what it showed at first.
#[derive(Default)]
pub struct Frozen(Vec<(String, String)>);

fn describe(pool: &Pool, name: &str) -> String {
    let script = "find . -printf '%p %s %T@\\n' -type f -exec cksum {} +";
    pool.sh(&format!("cd mnt/.snapshots/{name}; {script}")).ok().stdout.clone()
}

impl Frozen {
    /// Takes one, and reads it while its files are being overwritten.
    pub fn change(&mut self, pool: &Pool, random: &mut Rng) {
        if self.0.len() == SNAPSHOTS_MAX {
            let (name, _) = self.0.remove(random.usize(..SNAPSHOTS_MAX));
            pool.run(&format!("snapshot delete {name}")).ok();
        }
        let name = format!("{:08x}", random.u32(..));
        pool.run(&format!("snapshot create {name}")).ok();
        let description = describe(pool, &name);
        self.0.push((name, description));
    }

    pub fn verify(&self, pool: &Pool) {
        for (name, description) in &self.0 {
            assert_eq!(describe(pool, name), *description, "the snapshot {name} has changed");
        }
    }
}
