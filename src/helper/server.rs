//! `mendfs helper`: serves one disk's shards, read-only, to whoever is on stdin and stdout.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Header, Hello, MESSAGE, Verdict, receive};
use crate::base::text::show;
use crate::disk::{Directory, Disk, Found, Lane, Settings, Ticket};
use crate::store::{Reply, Request, answer};

const REQUESTS_AHEAD: usize = 4;

/// Gives the same reason whether a forbidden path exists or not.
fn open(hello: &Hello, allowed: &[PathBuf]) -> Result<Arc<Disk>, String> {
    let path = Path::new(&hello.path).canonicalize();
    let is_within =
        |path: &PathBuf| allowed.iter().filter_map(|top| top.canonicalize().ok()).any(|top| path.starts_with(top));
    if !allowed.is_empty() && !path.as_ref().is_ok_and(is_within) {
        return Err(format!("{} is not within --restrict-to", show(&hello.path)));
    }
    let path = path.map_err(|cause| format!("{}: {cause}", show(&hello.path)))?;
    let disk =
        Disk::new(Directory::site_without_lock(path), Settings::new(false)).map_err(|cause| cause.to_string())?;
    match disk.survey() {
        Found::Disk(survey) if survey.identity == hello.identity => Ok(disk),
        _ => Err(format!("{} does not hold that disk of that pool", show(&hello.path))),
    }
}

fn send(output: &mut impl Write, reply: &Reply) -> io::Result<()> {
    let payload = reply.sent.as_ref().map(|sent| (sent.len() as u32, crc32fast::hash(sent)));
    let header = Header { payload, bad: reply.bad.clone(), bytes_read: reply.bytes_read as u32 };
    output.write_all(&MESSAGE.seal(&header))?;
    output.write_all(reply.sent.as_deref().unwrap_or_default())?;
    output.flush()
}

/// Returns when the input ends. With `allowed` empty, any directory may be asked for.
pub fn serve(mut input: impl Read + Send + 'static, mut output: impl Write, allowed: &[PathBuf]) -> io::Result<()> {
    let disk = match receive::<Hello>(&mut input) {
        Ok(hello) => open(&hello, allowed),
        // The caller has found that it needs no helper.
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
        Err(cause) => Err(format!("the helper cannot follow its caller: {cause}")),
    };
    let verdict: Verdict = disk.as_ref().map(drop).map_err(String::clone);
    output.write_all(&MESSAGE.seal(&verdict))?;
    output.flush()?;
    let disk = disk.map_err(io::Error::other)?;
    let (tickets, in_order) = flume::bounded::<io::Result<Ticket<Reply>>>(REQUESTS_AHEAD);
    let asked = disk.clone();
    std::thread::Builder::new().spawn(move || {
        let mut next = || {
            receive::<Request>(&mut input).map(|request| asked.submit(Lane::Read, move |disk| answer(disk, &request)))
        };
        while tickets.send(next()).is_ok() {}
    })?;
    for ticket in in_order {
        match ticket {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => break,
            ticket => {
                send(&mut output, &ticket?.wait().ok_or_else(|| io::Error::other(disk.failure().unwrap_or_default()))?)?
            }
        }
    }
    Ok(())
}
