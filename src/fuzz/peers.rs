//! The targets for the control socket and the helper protocol, each from both ends.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use super::specimen::Specimen;
use crate::base::frame;
use crate::base::ranges::Ranges;
use crate::control::{self, Action, Answer, Command};
use crate::format::Slot;
use crate::helper::{Link, MESSAGE, Remotes};
use crate::store::{self, Helpers, Method, Request};
use crate::upkeep::{Conversion, JobKind, Upkeep};

fn link() -> Link {
    Link { directory: "disk1".into(), host: "host".into(), path: "disk1".into(), timeout_seconds: 5 }
}

fn execute(pool: &Specimen, command: Command) -> Answer {
    let (fs, upkeep) = pool.upkeep().expect("the pool is intact");
    let outcome = control::execute(&upkeep, command, Vec::new(), &mut |_| true);
    assert!(pool.reads_back(&fs), "a command cost a file");
    Answer::Done(outcome)
}

pub fn control_seeds(pool: &Specimen) -> Vec<Vec<u8>> {
    let actions = [
        Action::Status,
        Action::Holds(vec!["disk0".into()]),
        Action::Scrub,
        Action::Repair { onto: Vec::new(), method: Method::Conventional, force: false },
        Action::Add { disks: Vec::new(), force: true },
        Action::Remove { disk: "disk2".into() },
        Action::Convert(Conversion { family: None, data: Some(1), parity: Some(3), shape: Some((2, 1)) }),
    ];
    let both = |action: Action| {
        let command = Command { action, bytes_per_second_max: Some(1 << 40), links: vec![link()] };
        [serde_json::to_vec(&command), serde_json::to_vec(&execute(pool, command))]
    };
    actions.into_iter().flat_map(both).map(|line| line.expect("messages are plain data")).collect()
}

/// Parses the input as a command and as an answer, and carries out the command.
pub fn control(pool: Specimen, input: &[u8]) {
    let _ = control::read_message::<Answer>(&mut &*input, u64::MAX);
    let Ok(mut command) = control::read_message::<Command>(&mut &*input, u64::MAX) else { return };
    // New disks would be real directories, and a low rate would look like a hang.
    match &mut command.action {
        Action::Repair { onto: paths, .. } | Action::Add { disks: paths, .. } => paths.clear(),
        Action::Replace { .. } | Action::Online(_) => return,
        _ => {}
    }
    command.bytes_per_second_max = None;
    execute(&pool, command);
}

/// Notes what a rebuilder would ask of its helpers.
#[derive(Default)]
struct Listener(parking_lot::Mutex<Vec<Request>>);

impl Helpers for Listener {
    fn ask(&self, slot: Slot, request: &Request) -> Option<store::Answer> {
        self.0.lock().extend((slot == 1).then(|| request.clone()));
        None
    }
}

/// Rebuilds the first disk's shards and scrubs them.
fn rebuild<H: Helpers>(mut pool: Specimen, helpers: impl FnOnce(&Upkeep) -> H) -> H {
    pool.disks[0].split_off(&crate::disk::volume::Name::Shard(0));
    let (fs, upkeep) = pool.upkeep().expect("one disk's shards are not needed");
    let helpers = helpers(&upkeep);
    let _ = upkeep.scrub(&upkeep.new_job(JobKind::Scrub, None), &helpers);
    let _ = pool.read(&fs);
    helpers
}

pub fn helper_seeds(pool: &Specimen) -> Vec<Vec<u8>> {
    let requests = rebuild(pool.clone(), |_| Listener::default()).0.into_inner();
    assert!(!requests.is_empty());
    let framed = |body: Vec<u8>| [vec![body.len() as u8], body].concat();
    let verdict = framed(frame::encode(&Ok::<(), String>(())));
    let header = |payload: Option<(u32, u32)>| framed(frame::encode(&(payload, Ranges::from(0..1), 4096u32)));
    let replies = [None, Some((0, 0))].map(|payload| [vec![1], verdict.clone(), header(payload).repeat(4)].concat());
    requests.iter().map(|request| [vec![0], frame::encode(request)].concat()).chain(replies).collect()
}

/// Either a request for a helper to answer, or a helper's messages to a rebuilder: each a
/// byte of length and a body, which is sealed, and at the end whatever is left, as it is.
pub fn helper(pool: Specimen, input: &[u8]) {
    let Some((part, mut rest)) = input.split_first() else { return };
    if part % 2 == 0 {
        let Some(request) = frame::decode::<Request>(rest) else { return };
        let fs = pool.open(false).expect("the pool is intact");
        let disk = fs.store().roster().disk(1).expect("the pool is intact");
        if let Some(sent) = store::answer(&disk, &request).ok().and_then(|reply| reply.sent) {
            assert_eq!(Some(sent.len()), request.reply_bytes());
        }
        return;
    }
    let mut messages = Vec::new();
    while let Some((body, after)) = rest.split_first().and_then(|(size, rest)| rest.split_at_checked((*size).into())) {
        messages.extend(MESSAGE.seal_body(body));
        rest = after;
    }
    messages.truncate(64 << 10);
    let (ours, mut theirs) = UnixStream::pair().expect("a socket pair can be made");
    theirs.write_all(&[&messages, rest].concat()).expect("the socket has room");
    theirs.shutdown(Shutdown::Write).expect("the socket is open");
    rebuild(pool, |upkeep| Remotes::connect(upkeep.store(), vec![(link(), ours)]).expect("the disk is a member"));
}
