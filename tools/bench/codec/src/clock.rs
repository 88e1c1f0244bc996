//! Timing that other load on the machine disturbs little: the thread's own CPU
//! time, contestants taking turns, and the best of many short rounds.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_long};

const CLOCK_THREAD_CPUTIME_ID: c_int = 3;
const ROUNDS: usize = 25;
const ROUND_SECONDS: f64 = 0.003;

#[repr(C)]
#[derive(Default)]
struct Timespec {
    seconds: c_long,
    nanoseconds: c_long,
}

unsafe extern "C" {
    fn clock_gettime(clock: c_int, time: *mut Timespec) -> c_int;
}

fn thread_seconds() -> f64 {
    let mut time = Timespec::default();
    // SAFETY: `Timespec` has the layout of Linux's, and the call only fills it in.
    let status = unsafe { clock_gettime(CLOCK_THREAD_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0, "the thread's clock cannot be read");
    time.seconds as f64 + time.nanoseconds as f64 * 1e-9
}

/// For each contestant, the best time of one call of `run` with its number.
pub fn best_seconds<const CONTESTANTS: usize>(mut run: impl FnMut(usize)) -> [f64; CONTESTANTS] {
    let mut best = [ROUND_SECONDS; CONTESTANTS];
    for round in 0..ROUNDS {
        for (contestant, best) in best.iter_mut().enumerate() {
            let calls = (ROUND_SECONDS / *best).ceil();
            let start = thread_seconds();
            (0..calls as usize).for_each(|_| run(contestant));
            let seconds = (thread_seconds() - start) / calls;
            *best = if round == 0 {
                seconds
            } else {
                best.min(seconds)
            };
        }
    }
    best
}
