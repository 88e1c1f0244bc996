//! A real sshd that plays the other hosts, behind a link whose bytes the kernel counts.

use std::collections::BTreeMap;
use std::process::Child;
use std::sync::Arc;

use crate::harness::{Pool, Scratch, wait_until};

pub struct Host {
    pub scratch: Arc<Scratch>,
    sshd: Child,
    /// By disk.
    sshfs: BTreeMap<usize, Child>,
}

impl Host {
    pub fn start() -> Self {
        let scratch = Scratch::new();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/lib/far-host.sh");
        let mut sshd = scratch.start(scratch.command(script).arg(scratch.directory("host")));
        while !scratch.path("host/pid").exists() {
            if sshd.try_wait().unwrap().is_some() {
                panic!("no sshd: {}{}", scratch.wait(sshd).stderr, scratch.sh("cat host/log").stdout);
            }
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        Self { scratch, sshd, sshfs: BTreeMap::new() }
    }

    /// A pool whose first `far` disks are sshfs mounts of `far/d0`, `far/d1` and so on.
    pub fn pool(&mut self, disks: usize, far: usize, options: &str) -> Pool {
        let scratch = &self.scratch;
        let directories: Vec<_> = (0..disks).map(|disk| scratch.directory(format!("d{disk}"))).collect();
        for (disk, directory) in directories.iter().enumerate().take(far) {
            let mut sshfs = scratch.command("sshfs");
            sshfs.args(["-f", "-o"]).arg(format!("ssh_command={}", scratch.path("host/rsh").display()));
            sshfs.arg(format!("far:{}", scratch.directory(format!("far/d{disk}")).display())).arg(directory);
            self.sshfs.insert(disk, scratch.start(&mut sshfs));
        }
        wait_until("sshfs has mounted", || directories[..far].iter().all(|directory| scratch.is_mounted(directory)));
        Pool::on(scratch, directories, options)
    }

    /// Cuts the connection to one disk's host, and gives the pool an empty local disk `new` in its place.
    pub fn lose(&mut self, pool: &mut Pool, disk: usize) {
        let mut sshfs = self.sshfs.remove(&disk).unwrap();
        sshfs.kill().unwrap();
        let _ = self.scratch.wait(sshfs);
        pool.wait_for_state("degraded");
        pool.disks[disk] = self.scratch.tmpfs("new", "1g");
    }

    /// Sends a signal such as `STOP` to the sshfs of one disk.
    pub fn signal(&self, disk: usize, signal: &str) {
        self.scratch.sh(&format!("kill -{signal} {}", self.sshfs[&disk].id())).ok();
    }

    /// The options that put a helper beside each far disk that is left.
    pub fn helpers(&self) -> String {
        let far = self.scratch.path("far");
        let helper = |disk| format!(" --helper d{disk}=root@far:{}/d{disk}", far.display());
        self.sshfs.keys().map(helper).fold("--rsh host/rsh".to_owned(), |words, word| words + &word)
    }

    /// What crosses the link during `work`: both ways, with the headers of IP, TCP and ssh.
    pub fn count<T>(&self, work: impl FnOnce() -> T) -> (T, f64) {
        let total = || -> f64 {
            let table = std::fs::read_to_string(format!("/proc/{}/net/dev", self.sshd.id())).unwrap();
            let counts = table.lines().find_map(|line| line.trim_start().strip_prefix("lo:")).unwrap();
            counts.split_whitespace().next().unwrap().parse().unwrap()
        };
        let (before, result) = (total(), work());
        (result, total() - before)
    }
}
