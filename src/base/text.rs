//! Names and sizes as people read and type them.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

/// A name as one line of text. Control characters and bytes that are not UTF-8
/// become `\xNN` and a backslash is doubled, so no two names look the same.
pub fn show(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for piece in name.as_ref().as_bytes().utf8_chunks() {
        for character in piece.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                _ if character.is_control() => escape(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes()),
                _ => text.push(character),
            }
        }
        escape(&mut text, piece.invalid());
    }
    text
}

/// The name that `show` made this text of.
pub fn unshow(text: &str) -> OsString {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    while let [first, after @ ..] = rest {
        let digits = rest.strip_prefix(b"\\x").and_then(|digits| str::from_utf8(digits.get(..2)?).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(escaped.unwrap_or(*first));
        rest = if escaped.is_some() { &rest[4..] } else { rest.strip_prefix(b"\\\\").unwrap_or(after) };
    }
    OsString::from_vec(bytes)
}

pub fn show_all(names: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
    names.into_iter().map(show).collect::<Vec<_>>().join(", ")
}

/// A name as one word that a shell reads back unchanged.
pub fn shell_word(name: impl AsRef<OsStr>) -> String {
    let name = name.as_ref();
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+=:@,".contains(byte);
    match name.to_str() {
        Some(text) if !text.is_empty() && text.as_bytes().iter().all(plain) => text.to_owned(),
        Some(text) if !text.contains(char::is_control) => format!("'{}'", text.replace('\'', "'\\''")),
        _ => format!("$'{}'", show(name).replace('\'', "\\'")),
    }
}

pub fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// Reads `4096`, `64K`, `1.5G`, `8TiB` or `8 TB`. `KB`, `MB` and so on are powers
/// of 1000, as on a disk's box; the others are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || "write a size such as 4096, 50M or 8T".to_owned();
    if text.contains(',') {
        return Err(format!("a comma is no decimal point here; write {}", text.replace(',', ".")));
    }
    let lower = text.trim().to_ascii_lowercase();
    let digits = lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len());
    let number: f64 = lower[..digits].parse().map_err(|_| wrong())?;
    let mut unit = lower[digits..].trim_start().chars();
    let power = unit.next().map_or(Some(0), |letter| "bkmgtp".find(letter)).ok_or_else(wrong)?;
    let base: f64 = match unit.as_str() {
        "" => 1024.0,
        "ib" if power > 0 => 1024.0,
        "b" if power > 0 => 1000.0,
        _ => return Err(wrong()),
    };
    let bytes = number * base.powi(power as i32);
    if (1.0..=2f64.powi(56)).contains(&bytes) { Ok(bytes as u64) } else { Err(wrong()) }
}

/// Reads bytes a second: a size, with or without `/s`.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let size_length = ["/s", "/sec"].iter().find_map(|suffix| lower.strip_suffix(suffix)).unwrap_or(&lower).len();
    parse_size(&text.trim()[..size_length])
}

/// Reads `90`, which is seconds, or `30s`, `10m` or `1h 30min`.
pub fn parse_time(text: &str) -> Option<Duration> {
    let time = text.parse().map(Duration::from_secs).ok().or_else(|| humantime::parse_duration(text).ok())?;
    // A month is never meant, so `10M` is taken for a slip.
    (time.as_secs() <= u32::MAX.into() && !text.ends_with('M')).then_some(time)
}

/// `1 disk`, `2 disks`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Seconds since 1970, such as `2026-01-31T23:59:00Z`.
pub fn utc(seconds: i64) -> String {
    /// The last second of the year 9999.
    const SECONDS_MAX: i64 = 253_402_300_799;
    let time = std::time::UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, SECONDS_MAX).cast_unsigned());
    humantime::format_rfc3339_seconds(time).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_on_one_line() {
        let odd = OsStr::from_bytes(b"\\x41\n\xff\\ \xc3\xa9");
        assert_eq!(unshow(&show(odd)), odd);
        assert_eq!(show(OsStr::from_bytes(b"a\n\xff\\ \xc3\xa9")), "a\\x0a\\xff\\\\ é");
    }

    #[test]
    fn a_shell_reads_words_back() {
        for name in [&b"/mnt/d1"[..], b"a b", b"it's $(x)", b"\xff'\n\\", b""] {
            let script = format!("printf %s {}", shell_word(OsStr::from_bytes(name)));
            let output = std::process::Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, name);
        }
    }

    #[test]
    fn sizes_as_people_type_them() {
        let sizes = [("4096", 4096), ("64k", 65536), ("1.5G", 3 << 29), ("8 TB", 8_000_000_000_000), ("2MiB", 2 << 20)];
        for (text, bytes) in sizes {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for text in ["", "0", "-1", "T", "1,5G", "3X", "1bb", "9999999P"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
