//! Keeps as few request threads at work as the load needs.
//!
//! The kernel gives each request to the thread that has waited longest, whose caches are
//! the coldest, and brief requests gain nothing from more threads because they share one
//! lock. So a thread that has served a brief request rests if another is listening.
//! A thread that starts a long request first calls a resting one to listen in its place.
//! A brief request can turn out long, and for that one resting thread keeps watch.
//!
//! Waking a sleeping processor takes longer than a brief request does, and one request
//! is usually followed by the next. So the listener stays awake for a moment.

use std::cell::OnceCell;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// A brief request holds up the others for at most twice this.
const WATCH_INTERVAL: Duration = Duration::from_millis(2);
const LINGER: Duration = Duration::from_micros(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Length {
    Brief,
    Long,
    /// One of many that `fuser` unpacks from a single request. The thread cannot rest between them.
    Part,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Watch {
    #[default]
    Vacant,
    Awake,
    /// No request has come for a while, so an idle mount wakes nobody.
    Asleep,
}

#[derive(Default)]
struct State {
    /// The members that are waiting for the kernel or on their way there.
    listening: usize,
    /// Counts the requests that were begun.
    begun: u64,
    /// A long request wants a listener now.
    is_called: bool,
    watch: Watch,
    is_dismissed: bool,
}

#[derive(Default)]
pub struct Crew {
    state: Mutex<State>,
    watcher: Condvar,
    others: Condvar,
    /// Where requests arrive, if it pays to linger there.
    device: OnceLock<OwnedFd>,
}

/// A thread joins with its first request. It ends only when the session does, and then
/// wakes those that rest, since `fuser` waits for them all.
struct Membership(Arc<Crew>);

thread_local! {
    static MEMBERSHIP: OnceCell<Membership> = const { OnceCell::new() };
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.0.state.lock().is_dismissed = true;
        self.0.watcher.notify_all();
        self.0.others.notify_all();
    }
}

/// The thread may rest when this is dropped, so the reply must have been sent or handed on by then.
#[must_use]
pub struct Duty<'a>(&'a Crew, Length);

impl Crew {
    pub fn begin(self: &Arc<Self>, length: Length) -> Duty<'_> {
        let mut is_member = true;
        MEMBERSHIP.with(|membership| {
            membership.get_or_init(|| {
                is_member = false;
                crate::disk::become_impatient();
                Membership(self.clone())
            });
        });
        let mut state = self.state.lock();
        state.listening -= usize::from(is_member);
        state.begun += u64::from(length != Length::Part);
        state.is_called = state.listening == 0 && length == Length::Long;
        if state.listening == 0 && (state.is_called || state.watch == Watch::Asleep) {
            self.watcher.notify_one();
        }
        Duty(self, length)
    }

    pub fn linger_at(&self, device: OwnedFd) {
        // With one processor, lingering would only keep the next request from being made.
        if std::thread::available_parallelism().is_ok_and(|count| count.get() > 1) {
            let _ = self.device.set(device);
        }
    }

    fn linger(&self) {
        let (Some(device), started) = (self.device.get(), Instant::now()) else { return };
        let is_quiet = || poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0);
        while is_quiet() && started.elapsed() < LINGER {}
    }

    /// Returns when a listener is needed.
    fn rest(&self, state: &mut MutexGuard<State>) {
        while state.watch != Watch::Vacant && !state.is_dismissed {
            self.others.wait(state);
        }
        let mut seen = None;
        while !state.is_dismissed {
            let is_still = seen.replace(state.begun) == Some(state.begun);
            if state.listening == 0 && (is_still || state.is_called) {
                break;
            } else if is_still {
                state.watch = Watch::Asleep;
                self.watcher.wait(state);
            } else {
                state.watch = Watch::Awake;
                self.watcher.wait_for(state, WATCH_INTERVAL);
            }
        }
        state.watch = Watch::Vacant;
        self.others.notify_one();
    }
}

impl Drop for Duty<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        if self.1 == Length::Brief && state.listening > 0 {
            self.0.rest(&mut state);
        }
        state.listening += 1;
        if self.1 == Length::Brief && state.listening == 1 {
            drop(state);
            self.0.linger();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::*;

    const THREADS: usize = 6;

    type Request = (Length, Box<dyn FnOnce() + Send>);

    /// Gives `client` a way to send requests, and returns when every thread has ended, as a session does.
    fn session(client: impl FnOnce(&dyn Fn(Request))) {
        let (crew, (sender, requests)) = (Arc::new(Crew::default()), flume::unbounded::<Request>());
        let start = |_| {
            let (crew, requests) = (crew.clone(), requests.clone());
            thread::spawn(move || {
                for (length, work) in requests {
                    let _duty = crew.begin(length);
                    work();
                }
            })
        };
        let threads = Vec::from_iter((0..THREADS).map(start));
        client(&|request| sender.send(request).unwrap());
        drop(sender);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    }

    fn ask_who_serves(send: &dyn Fn(Request)) -> thread::ThreadId {
        let (reply, answer) = flume::bounded(1);
        send((Length::Brief, Box::new(move || reply.send(thread::current().id()).unwrap())));
        answer.recv_timeout(Duration::from_secs(60)).unwrap()
    }

    #[test]
    fn brief_requests_mostly_stay_with_one_thread() {
        session(|send| {
            let servers = Vec::from_iter((0..2000).map(|_| ask_who_serves(send)));
            let stays = servers.windows(2).filter(|pair| pair[0] == pair[1]).count();
            assert!(stays > 1000, "{stays}");
        });
    }

    #[test]
    fn requests_that_block_do_not_hold_up_the_rest() {
        let mut random = fastrand::Rng::with_seed(4);
        session(|send| {
            for _ in 0..30 {
                (0..random.usize(..20)).for_each(|_| _ = ask_who_serves(send));
                thread::sleep(WATCH_INTERVAL * random.u32(..4));
                let barrier = Arc::new(Barrier::new(THREADS));
                for barrier in std::iter::repeat_n(barrier.clone(), THREADS - 1) {
                    let length = [Length::Brief, Length::Long, Length::Part][random.usize(..3)];
                    send((length, Box::new(move || _ = barrier.wait())));
                }
                ask_who_serves(send);
                barrier.wait();
            }
        });
    }
}
