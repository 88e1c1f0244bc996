//! A test's own folder, processes and mounts. All go when the test ends or its time is up.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal};

use super::{MENDFS, Run};

const TIME_LIMIT: Duration = Duration::from_secs(300);
/// For a test to notice that its mounts are gone.
const GRACE: Duration = Duration::from_secs(30);

struct Owned {
    root: PathBuf,
    /// The process groups whose leaders have not been waited for.
    groups: Mutex<Vec<Pid>>,
}

pub struct Scratch {
    owned: Arc<Owned>,
    _watched: Sender<()>,
}

/// The mountpoints under `root` with their types, newest first.
fn mounts_under(root: &Path) -> Vec<(PathBuf, String)> {
    let table = String::from_utf8_lossy(&std::fs::read("/proc/self/mounts").unwrap()).into_owned();
    let mount = |line: &str| {
        let mut fields = line.split(' ').skip(1);
        let path = OsString::from_vec(fields.next()?.replace("\\040", " ").replace("\\134", "\\").into_bytes());
        Some((PathBuf::from(path), fields.next()?.to_owned()))
    };
    table.lines().rev().filter_map(mount).filter(|(path, _)| path.starts_with(root)).collect()
}

impl Owned {
    fn release(&self) {
        let mounts = mounts_under(&self.root);
        for (path, _) in mounts.iter().filter(|(_, kind)| kind == "ext4") {
            let _ = Command::new("fsfreeze").arg("-u").arg(path).output();
        }
        for group in self.groups.lock().unwrap().drain(..) {
            let _ = rustix::process::kill_process_group(group, Signal::KILL);
        }
        // Forcing breaks a FUSE connection, which also ends a daemon in the background.
        for (path, _) in mounts {
            let _ = rustix::mount::unmount(&path, UnmountFlags::FORCE | UnmountFlags::DETACH);
        }
    }
}

impl Scratch {
    pub fn new() -> Arc<Self> {
        assert!(rustix::process::geteuid().is_root(), "these tests mount filesystems; run them as root");
        assert!(Path::new("/dev/fuse").exists(), "there is no /dev/fuse; run modprobe fuse");
        let root = tempfile::Builder::new().prefix("mendfs-test-").tempdir().unwrap().keep().canonicalize().unwrap();
        std::fs::set_permissions(&root, std::fs::Permissions::from_mode(0o755)).unwrap();
        let (owned, (watched, ended)) = (Arc::new(Owned { root, groups: Mutex::default() }), channel());
        let (overdue, test) = (owned.clone(), std::thread::current());
        std::thread::spawn(move || {
            if ended.recv_timeout(TIME_LIMIT) == Err(RecvTimeoutError::Timeout) {
                eprintln!("{} ran out of time", test.name().unwrap_or("a test"));
                overdue.release();
                if ended.recv_timeout(GRACE) == Err(RecvTimeoutError::Timeout) {
                    std::process::exit(1);
                }
            }
        });
        Arc::new(Self { owned, _watched: watched })
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.owned.root.join(name)
    }

    pub fn directory(&self, name: impl AsRef<Path>) -> PathBuf {
        std::fs::create_dir_all(self.path(&name)).unwrap();
        self.path(name)
    }

    /// A directory that is a filesystem of its own, of a size such as `64m`.
    pub fn tmpfs(&self, name: &str, size: &str) -> PathBuf {
        self.directory(name);
        self.sh(&format!("mount -t tmpfs -o size={size} tmpfs '{name}'")).ok();
        self.path(name)
    }

    /// Shows `far` on `near` through an SFTP server, whose id becomes a line of the file `servers`.
    #[expect(clippy::zombie_processes, reason = "the scratch folder ends it")]
    pub fn mount_sshfs(&self, far: &Path, near: &Path, options: &str) {
        let unpack = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/lib/unpack.sh");
        self.sh(&format!(
            r#"[[ ! -e rsh ]] || exit 0
            server=$('{unpack}' /usr/lib/openssh/sftp-server openssh-sftp-server)
            printf '#!/bin/sh\necho $$ >> %q\ntrap "" XFSZ\nexec %q\n' "$PWD/servers" "$server" > rsh
            chmod +x rsh"#
        ))
        .ok();

        let mut sshfs = self.command("sshfs");
        sshfs.args(["-f", "-o"]).arg(format!("{options},ssh_command={}", self.path("rsh").display()));
        self.start(sshfs.arg(format!("far:{}", far.display())).arg(near));
        super::wait_until("sshfs has mounted", || self.is_mounted(near));
    }

    pub fn is_mounted(&self, path: &Path) -> bool {
        mounts_under(path).iter().any(|(mountpoint, _)| mountpoint == path)
    }

    /// A command that runs in the scratch folder, with the built `mendfs` first on its path.
    pub fn command(&self, program: &str) -> Command {
        let mut path = Path::new(MENDFS).parent().unwrap().as_os_str().to_owned();
        path.push(":");
        path.push(std::env::var_os("PATH").unwrap_or_default());
        let mut command = Command::new(program);
        command.current_dir(&self.owned.root).env("PATH", path).stdin(Stdio::null());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Starts a process that is killed with its children at the end, unless it is given to `wait`.
    #[track_caller]
    pub fn start(&self, command: &mut Command) -> Child {
        let child = command.process_group(0).spawn();
        let child = child.unwrap_or_else(|error| panic!("{command:?}: {error}; see tools/setup/install-deps.sh"));
        self.owned.groups.lock().unwrap().push(Pid::from_child(&child));
        child
    }

    pub fn wait(&self, child: Child) -> Run {
        let (group, output) = (Pid::from_child(&child), child.wait_with_output().unwrap());
        self.owned.groups.lock().unwrap().retain(|known| *known != group);
        Run::new(String::new(), &output)
    }

    #[track_caller]
    pub fn run(&self, command: &mut Command) -> Run {
        Run { command: format!("{command:?}"), ..self.wait(self.start(command)) }
    }

    /// Runs a bash script that stops at its first failure.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Run {
        self.run(self.command("bash").args(["-euo", "pipefail", "-c", script]))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.owned.release();
        let _ = std::fs::remove_dir_all(&self.owned.root);
    }
}
