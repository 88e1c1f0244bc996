//! A pool in a scratch folder: disks `d0`, `d1`, ... unless others are given, mounted on `mnt`.

use std::fs::File;
use std::path::PathBuf;
use std::process::Child;
use std::sync::Arc;

use serde_json::Value;

use super::{MENDFS, Run, Scratch, wait_until};

pub struct Pool {
    pub scratch: Arc<Scratch>,
    pub disks: Vec<PathBuf>,
    pub mountpoint: PathBuf,
    /// The `mendfs` that `run` and `mount` start.
    pub program: &'static str,
    /// The environment of the daemon, beside the usual.
    pub variables: Vec<(&'static str, PathBuf)>,
    daemon: Option<Child>,
}

impl Pool {
    /// Makes a pool of plain directories. `options` are those of `init`.
    #[track_caller]
    pub fn new(disks: usize, options: &str) -> Self {
        let scratch = Scratch::new();
        let disks = (0..disks).map(|index| scratch.directory(format!("d{index}"))).collect();
        Self::on(&scratch, disks, options)
    }

    #[track_caller]
    pub fn on(scratch: &Arc<Scratch>, disks: Vec<PathBuf>, options: &str) -> Self {
        let pool = Self::existing(scratch, disks);
        pool.run(&format!("init {options}")).ok();
        pool
    }

    pub fn existing(scratch: &Arc<Scratch>, disks: Vec<PathBuf>) -> Self {
        Self {
            scratch: scratch.clone(),
            disks,
            mountpoint: scratch.directory("mnt"),
            program: MENDFS,
            variables: Vec::new(),
            daemon: None,
        }
    }

    /// A path within the mount.
    pub fn path(&self, name: &str) -> PathBuf {
        self.mountpoint.join(name)
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Run {
        self.scratch.sh(script)
    }

    /// Runs `mendfs WORDS POOL`, where POOL is the mountpoint while there is a daemon.
    #[track_caller]
    pub fn run(&self, words: &str) -> Run {
        let pool = if self.daemon.is_some() { std::slice::from_ref(&self.mountpoint) } else { &self.disks };
        self.scratch.run(self.scratch.command(self.program).args(words.split_whitespace()).args(pool))
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.run("status --json").json()
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) {
        wait_until(&format!("the pool is {state}"), || self.status()["state"] == state);
    }

    #[track_caller]
    pub fn mount(&mut self) {
        self.mount_with("rw", &[]);
    }

    /// Mounts with these options, and without naming the disks `absent`.
    #[track_caller]
    pub fn mount_with(&mut self, options: &str, absent: &[usize]) {
        assert!(self.daemon.is_none());
        let disks = self.disks.iter().enumerate().filter(|(index, _)| !absent.contains(index));
        let mut command = self.scratch.command(self.program);
        command.args(["mount", "--foreground", "-o", options]).args(disks.map(|(_, disk)| disk)).arg(&self.mountpoint);
        command.envs(self.variables.clone());
        let mut daemon = self.scratch.start(command.stderr(File::create(self.scratch.path("log")).unwrap()));
        wait_until("the pool is mounted", || {
            assert!(daemon.try_wait().unwrap().is_none(), "cannot mount: {}", self.log());
            self.log().contains(" is mounted on ")
        });
        self.daemon = Some(daemon);
    }

    /// What the latest daemon has logged.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.scratch.path("log")).unwrap_or_default()).into_owned()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().unwrap().id()
    }

    /// Waits for the daemon to end.
    pub fn ended(&mut self) -> Run {
        Run { stderr: self.log(), ..self.scratch.wait(self.daemon.take().unwrap()) }
    }

    #[track_caller]
    pub fn unmount(&mut self) {
        // A process that another test is forking may hold one of our files for a moment.
        wait_until("the mount is not busy", || self.sh("umount mnt").code == Some(0));
        self.ended().ok();
    }

    /// Empties the kernel's cache of the pool's files.
    #[track_caller]
    pub fn remount(&mut self) {
        self.unmount();
        self.mount();
    }

    /// Kills the daemon, and leaves its dead mount for the next one to clear.
    pub fn kill(&mut self) {
        self.daemon.as_mut().unwrap().kill().unwrap();
        let _ = self.ended();
    }

    /// Leaves an empty directory in the place of a disk.
    pub fn wipe(&self, disk: usize) {
        wait_until("the disk is deleted", || std::fs::remove_dir_all(&self.disks[disk]).is_ok());
        std::fs::create_dir(&self.disks[disk]).unwrap();
    }

    /// A disk's shard files, by chunk.
    pub fn shards(&self, disk: usize) -> Vec<PathBuf> {
        let entries =
            |folder: PathBuf| std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut shards: Vec<PathBuf> = entries(self.disks[disk].join("shards")).flat_map(entries).collect();
        shards.sort_by(|left, right| left.file_name().cmp(&right.file_name()));
        shards
    }

    /// A figure from the kernel's account of the daemon's I/O, such as `wchar`.
    pub fn io_count(&self, field: &str) -> u64 {
        let counts = std::fs::read_to_string(format!("/proc/{}/io", self.pid())).unwrap();
        counts.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(": ")?.parse().ok()).unwrap()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
    }
}
