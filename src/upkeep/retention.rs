//! The snapshots that are named by their time, and which of them pruning keeps.

use std::collections::BTreeSet;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::base::text::utc;

const PREFIX: &str = "@GMT-";
const HOUR_SECONDS: u64 = 3600;
const DAY_SECONDS: u64 = 24 * HOUR_SECONDS;
/// 1970 began so many days after a Monday.
const FIRST_WEEKDAY: u64 = 3;

/// Such as `@GMT-2026.01.31-23.59.00`, which Samba's `shadow_copy2` reads by default.
pub fn name_for(seconds: i64) -> String {
    format!("{PREFIX}{}", utc(seconds).replace(['-', ':'], ".").replace('T', "-").replace('Z', ""))
}

/// A time that a name tells.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Moment {
    seconds: u64,
    /// Since the year 0.
    month: u64,
}

fn moment_in(name: &str) -> Option<Moment> {
    let parts: Vec<&str> = name.strip_prefix(PREFIX)?.split(['.', '-']).collect();
    let [year, month, day, hour, minute, second] = parts[..] else { return None };
    let time = humantime::parse_rfc3339(&format!("{year}-{month}-{day}T{hour}:{minute}:{second}Z")).ok()?;
    let seconds = time.duration_since(UNIX_EPOCH).ok().as_ref().map(Duration::as_secs)?;
    let month = year.parse::<u64>().ok()? * 12 + month.parse::<u64>().ok()?;
    (name_for(seconds.cast_signed()) == name).then_some(Moment { seconds, month })
}

pub fn is_automatic(name: &str) -> bool {
    moment_in(name).is_some()
}

/// For each kind of period, how many keep their last snapshot. Only periods that have one count.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Retention {
    pub hours: usize,
    pub days: usize,
    pub weeks: usize,
    pub months: usize,
}

impl Retention {
    /// The automatic ones among `names` that no rule keeps, oldest first.
    pub fn surplus<'a>(&self, names: impl Iterator<Item = &'a str>) -> Vec<String> {
        let mut automatic: Vec<(Moment, &str)> = names.filter_map(|name| Some((moment_in(name)?, name))).collect();
        automatic.sort();

        let mut kept = BTreeSet::new();
        let mut keep = |count: usize, period: fn(Moment) -> u64| {
            let periods = automatic.chunk_by(|one, next| period(one.0) == period(next.0));
            kept.extend(periods.rev().take(count).filter_map(<[_]>::last).map(|(_, name)| *name));
        };
        keep(self.hours, |moment| moment.seconds / HOUR_SECONDS);
        keep(self.days, |moment| moment.seconds / DAY_SECONDS);
        keep(self.weeks, |moment| (moment.seconds / DAY_SECONDS + FIRST_WEEKDAY) / 7);
        keep(self.months, |moment| moment.month);

        automatic.iter().filter(|(_, name)| !kept.contains(name)).map(|(_, name)| (*name).to_owned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_real_times_are_automatic() {
        assert_eq!(name_for(1_709_251_199), "@GMT-2024.02.29-23.59.59");
        assert!(is_automatic("@GMT-2024.02.29-23.59.59"));
        for name in ["@GMT-2023.02.29-00.00.00", "@GMT-2024-02-29.23.59.59", "@GMT-2024.02.29-23.59.59 ", "@GMT-é", "a"]
        {
            assert!(!is_automatic(name), "{name}");
        }
    }

    #[test]
    fn each_rule_keeps_the_last_of_its_periods() {
        // The 4th of January 2026 is a Sunday.
        let times = [
            "2025.01.20-08.00.00",
            "2025.12.31-23.59.59",
            "2026.01.04-23.00.00",
            "2026.01.05-00.00.00",
            "2026.01.05-09.10.00",
            "2026.01.05-09.50.00",
        ];
        let names: Vec<String> = times.iter().map(|time| format!("@GMT-{time}")).collect();
        let kept = |retention: Retention| -> Vec<usize> {
            let surplus = retention.surplus(names.iter().rev().map(String::as_str).chain(["mine"]));
            assert!(!surplus.contains(&"mine".to_owned()));
            (0..names.len()).filter(|index| !surplus.contains(&names[*index])).collect()
        };
        let none = Retention::default();
        assert_eq!(kept(none), [0; 0]);
        assert_eq!(kept(Retention { hours: 2, ..none }), [3, 5]);
        assert_eq!(kept(Retention { days: 3, ..none }), [1, 2, 5]);
        assert_eq!(kept(Retention { weeks: 3, ..none }), [0, 2, 5]);
        assert_eq!(kept(Retention { months: 9, ..none }), [0, 1, 5]);
        assert_eq!(kept(Retention { hours: 2, months: 2, ..none }), [1, 3, 5]);
    }
}
