//! Starting helpers over ssh.
//!
//! They are started here and not by the daemon, so that they have the user's keys,
//! agent and terminal. The remote shell is given only the program's name, quoted.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use super::arguments::Remote;
use super::paths::canonical;
use crate::base::error::{Context, Error, Result};
use crate::base::text::{shell_word, show};
use crate::format::DISKS_MAX;
use crate::helper::Link;

/// How long a helper has to end by itself once its input has.
const EXIT_WAIT: Duration = Duration::from_millis(500);

/// Ends the processes when dropped.
pub struct Processes(Vec<Child>);

impl Drop for Processes {
    fn drop(&mut self) {
        let deadline = Instant::now() + EXIT_WAIT;
        for child in &mut self.0 {
            while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(5));
            }
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

/// Splits `DIR=[USER@]HOST:PATH`, where HOST may be an IPv6 address in brackets and DIR may hold `=`.
fn split(word: &[u8], is_directory: fn(&Path) -> bool) -> Option<(&OsStr, String, &OsStr)> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-@%:".contains(byte);
    let after_equals = |equals: usize| {
        let rest = &word[equals + 1..];
        let from = rest.iter().take_while(|byte| **byte != b'/').position(|byte| *byte == b']').unwrap_or(0);
        let colon = from + rest[from..].iter().position(|byte| *byte == b':')?;
        let host: Vec<u8> = rest[..colon].iter().copied().filter(|byte| !b"[]".contains(byte)).collect();
        let is_host = host.iter().all(is_plain)
            && host.split(|byte| *byte == b'@').all(|part| part.first().is_some_and(|first| *first != b'-'));
        let parts =
            (OsStr::from_bytes(&word[..equals]), String::from_utf8(host).ok()?, OsStr::from_bytes(&rest[colon + 1..]));
        (is_host && !parts.0.is_empty() && !parts.2.is_empty()).then_some(parts)
    };
    let mut signs = (0..word.len()).filter(|index| word[*index] == b'=');
    let after_directory = signs.clone().rfind(|index| is_directory(OsStr::from_bytes(&word[..*index]).as_ref()));
    after_directory.or(signs.next()).and_then(after_equals)
}

/// Like `shell_word`, but the remote shell gets to expand a leading `~/` or `~user/`.
fn program_word(path: &OsStr) -> String {
    let bytes = path.as_bytes();
    let home = bytes.iter().position(|byte| *byte == b'/').map(|slash| bytes.split_at(slash + 1));
    let is_of_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-/".contains(byte);
    match home {
        Some(([b'~', user @ ..], rest)) if user.iter().all(is_of_name) => {
            format!("~{}{}", String::from_utf8_lossy(user), shell_word(OsStr::from_bytes(rest)))
        }
        _ => shell_word(path),
    }
}

pub fn parse(remote: &Remote) -> Result<Vec<(Link, Command)>> {
    let rsh = shell_words::split(remote.rsh.as_deref().unwrap_or("ssh")).unwrap_or_default();
    let (program, flags) =
        rsh.split_first().ok_or_else(|| Error::usage("--rsh is not a command. Write it like --rsh 'ssh -p 2222'"))?;
    let remote_path = remote.remote_path.as_deref().unwrap_or("mendfs".as_ref());
    // ssh looks for options after the host's name too.
    if remote_path.as_bytes().starts_with(b"-") {
        return Err(Error::usage("--remote-path is not a program. Write it like --remote-path /usr/local/bin/mendfs"));
    }
    let mut helpers: Vec<(Link, Command)> = Vec::new();
    for word in &remote.helper {
        let wrong = || {
            Error::usage(format!(
                "--helper {} is not DIR=[USER@]HOST:PATH. Write it like /mnt/far=backup@nas:/mnt/disk1",
                show(word)
            ))
        };
        let (directory, host, path) = split(word.as_bytes(), Path::is_dir).ok_or_else(wrong)?;
        let directory: OsString = canonical(directory.as_ref()).into();
        if helpers.len() == DISKS_MAX || helpers.iter().any(|(link, _)| link.directory == directory) {
            return Err(Error::usage(format!("{} has more than one --helper. Give each disk one", show(&directory))));
        }
        let mut command = Command::new(program);
        command.args(flags).arg(&host).arg(program_word(remote_path)).arg("helper");
        helpers.push((Link { directory, host, path: path.into(), timeout_seconds: remote.helper_timeout }, command));
    }
    Ok(helpers)
}

pub fn start(helpers: Vec<(Link, Command)>) -> Result<(Processes, Vec<Link>, Vec<UnixStream>)> {
    let (mut processes, mut links, mut streams) = (Processes(Vec::new()), Vec::new(), Vec::new());
    for (link, mut command) in helpers {
        let doing = format!("cannot run {} (see --rsh)", show(command.get_program()));
        let (ours, theirs) = UnixStream::pair().context(&doing)?;
        command.stdin(OwnedFd::from(theirs.try_clone().context(&doing)?)).stdout(OwnedFd::from(theirs));
        processes.0.push(command.spawn().context(&doing)?);
        links.push(link);
        streams.push(ours);
    }
    Ok((processes, links, streams))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_home_directory_is_left_for_the_remote_shell() {
        let words = ["~/bin/a b", "~me/mendfs", "~$(x)/y", "/a/~/b"].map(|path| program_word(path.as_ref()));
        assert_eq!(words, ["~/'bin/a b'", "~me/mendfs", "'~$(x)/y'", "'/a/~/b'"]);
    }

    #[test]
    fn splits_helpers_and_refuses_hosts_that_look_like_options() {
        let parts = |word: &'static str| {
            split(word.as_bytes(), |path| path == Path::new("/a=b:c"))
                .map(|(dir, host, path)| (dir.to_str().unwrap(), host, path.to_str().unwrap()))
        };
        assert_eq!(parts("/a=b:c=me@nas:/x:y=z"), Some(("/a=b:c", "me@nas".into(), "/x:y=z")));
        assert_eq!(parts("d=me@[::1]:/x]"), Some(("d", "me@::1".into(), "/x]")));
        for wrong in
            ["/a", "/a=nas", "=nas:/x", "/a=nas:", "/a=:/x", "/a=-v:/x", "/a=me@-v:/x", "/a=a b:/x", "/a=$(x):/y"]
        {
            assert_eq!(parts(wrong), None, "{wrong}");
        }
    }
}
