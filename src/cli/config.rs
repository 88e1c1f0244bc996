//! Reading a pool.conf, as systemd would and as people save it.
//!
//! A line is `KEY=VALUE`, with a shell's quotes. Whatever cannot be understood is named by its number.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::base::error::{Error, Result};
use crate::base::text::show;
use crate::daemon::Options;

const FILE_BYTES_MAX: u64 = 1 << 20;
const TYPOGRAPHIC: [char; 7] = ['“', '”', '„', '‘', '’', '＝', '，'];

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Config {
    pub disks: Vec<PathBuf>,
    pub options: OsString,
    /// The other keys, which the `on_event` program gets.
    pub variables: Vec<(OsString, OsString)>,
    pub warnings: Vec<String>,
}

/// The file as UTF-8, or as the bytes that it is if it is in no Unicode form.
fn decode(bytes: Vec<u8>) -> Vec<u8> {
    let from_utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units).into_bytes()
    };
    match &bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(&bytes, u16::from_be_bytes),
        _ => bytes,
    }
}

/// Paths are bytes, and the parsing is done on text. So each byte that is no UTF-8 travels as a private character.
const STRAY_BYTES: u32 = 0x10_ff00;

fn to_text(bytes: &[u8]) -> String {
    let stand_in = |byte: &u8| char::from_u32(STRAY_BYTES + u32::from(*byte));
    bytes
        .utf8_chunks()
        .flat_map(|piece| piece.valid().chars().chain(piece.invalid().iter().filter_map(stand_in)))
        .collect()
}

fn to_bytes(text: &str) -> OsString {
    let mut bytes = Vec::new();
    for character in text.chars() {
        match u32::from(character).checked_sub(STRAY_BYTES) {
            Some(byte) => bytes.push(byte as u8),
            None => bytes.extend(character.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    OsString::from_vec(bytes)
}

/// The lines that say something, each with its number. One that ends in a backslash or within quotes takes in the next.
fn statements(text: &str) -> Vec<(usize, String)> {
    let plain = text
        .replace(['\u{feff}', '\u{200b}', '\u{1a}'], "")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace('\u{a0}', " ");
    let mut statements: Vec<(usize, String)> = Vec::new();
    for (line, number) in plain.lines().map(str::trim).zip(1..) {
        let is_open = |last: &str| {
            last.split_once('=').is_some_and(|(_, value)| {
                value.trim_start().starts_with(['"', '\'']) && shell_words::split(value).is_err()
            })
        };
        match statements.last_mut() {
            Some((_, last)) if last.ends_with('\\') => *last = format!("{}{line}", &last[..last.len() - 1]),
            Some((_, last)) if is_open(last) => *last = format!("{last} {line}"),
            _ if line.is_empty() || line.starts_with(['#', ';']) => {}
            _ => statements.push((number, line.to_owned())),
        }
    }
    statements
}

fn words(value: &str) -> std::result::Result<Vec<String>, String> {
    shell_words::split(value).map_err(|_| "a quote is not closed".to_owned())
}

/// Quotes around the whole value hold a list, as they do for systemd. Quotes within it hold a path with spaces.
fn disks(value: &str) -> std::result::Result<Vec<PathBuf>, String> {
    let outer = words(value)?;
    let paths = match &outer[..] {
        [whole] if value.starts_with(['"', '\'']) && !Path::new(whole).exists() => words(whole)?,
        _ => outer,
    };
    Ok(paths.iter().map(|path| to_bytes(path).into()).collect())
}

impl Config {
    fn take(&mut self, statement: &str, seen: &mut Vec<String>) -> std::result::Result<Option<String>, String> {
        let statement =
            statement.strip_prefix("export").filter(|rest| rest.starts_with(char::is_whitespace)).unwrap_or(statement);
        let pair = statement.split_once('=').map(|(key, value)| (key.trim(), value.trim()));
        let is_key = |key: &str| {
            !key.is_empty() && key.chars().all(|character| character.is_ascii_alphanumeric() || character == '_')
        };
        let Some((key, value)) = pair.filter(|(key, _)| is_key(key)) else {
            return Ok(Some("it is passed over, as it is not like OPTIONS=allow_other".to_owned()));
        };
        if value.starts_with(TYPOGRAPHIC) {
            return Err("it has typographic quotes. Use plain ones, or none".to_owned());
        }
        let known = key.to_ascii_uppercase();
        match known.as_str() {
            "DISKS" => self.disks = disks(value)?,
            "OPTIONS" => {
                self.options = to_bytes(&words(value)?.join(" "));
                Options::parse(std::slice::from_ref(&self.options), false).map_err(|error| error.to_string())?;
            }
            _ => {
                self.variables
                    .push((key.into(), to_bytes(&words(value).map_or(value.to_owned(), |words| words.join(" ")))));
                return Ok(Some(format!(
                    "{key} is neither DISKS nor OPTIONS, and is only passed to the on_event program"
                )));
            }
        }
        let repetition = seen.contains(&known).then(|| format!("it replaces an earlier {known}"));
        seen.push(known);
        Ok(repetition)
    }

    /// `name` is for messages.
    fn parse(name: &str, bytes: Vec<u8>) -> Result<Self> {
        let (mut config, mut seen) = (Self::default(), Vec::new());
        for (number, statement) in statements(&to_text(&decode(bytes))) {
            let at_line = |remark: String| format!("{name}, line {number}: {remark}");
            let warning = config.take(&statement, &mut seen).map_err(|fault| Error::usage(at_line(fault)))?;
            config.warnings.extend(warning.map(at_line));
        }
        if config.disks.is_empty() {
            let warnings: String = config.warnings.iter().map(|warning| format!(" ({warning})")).collect();
            return Err(Error::usage(format!("{name} names no disks{warnings}. Add a line like DISKS=/mnt/disk*")));
        }
        Ok(config)
    }

    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| file.take(FILE_BYTES_MAX).read_to_end(&mut bytes));
        read.map_err(|cause| {
            Error::usage(format!("cannot read {}: {cause}. Copy /usr/share/mendfs/pool.conf there", show(path)))
        })?;
        Self::parse(&show(path), bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str = "DISKS=/mnt/a /mnt/b*\nOPTIONS=allow_other,ro\n";

    fn parse(bytes: impl Into<Vec<u8>>) -> Result<Config> {
        Config::parse("conf", bytes.into())
    }

    #[test]
    fn gives_the_same_however_it_was_saved() {
        let utf16: Vec<u8> = format!("\u{feff}{PLAIN}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let texts = [
            "\u{feff}OPTIONS=allow_other,ro\r\nDISKS=/mnt/a /mnt/b*\r\n",
            "# it's a comment\nexport options = \"allow_other,ro\"  # why\n; more\n  Disks='/mnt/a /mnt/b*'",
            "DISKS=/mnt/a \\\n  /mnt/b*\rOPTIONS=allow_other,\\\nro",
            "DISKS=\"/mnt/a\n/mnt/b*\"\nOPTIONS='allow_other,ro'",
        ];
        for bytes in texts.map(Vec::from).into_iter().chain([utf16]) {
            assert_eq!(parse(bytes).unwrap(), parse(PLAIN).unwrap());
        }
    }

    #[test]
    fn paths_keep_their_spaces_and_bytes() {
        let config = parse(&b"DISKS=/a '/b c' /\xff"[..]).unwrap();
        assert_eq!(
            config.disks,
            [OsString::from("/a"), "/b c".into(), OsString::from_vec(b"/\xff".to_vec())].map(PathBuf::from)
        );
    }

    #[test]
    fn names_the_line_that_it_cannot_use() {
        for line in ["OPTIONS=alow_other", "OPTIONS=“ro”", "OPTIONS=\"ro"] {
            assert!(
                parse(format!("DISKS=/a\n\n{line}")).unwrap_err().to_string().starts_with("conf, line 3: "),
                "{line}"
            );
        }
        for line in ["OPTION=ro", "OPTIONS: ro", "DISKS=/b"] {
            assert!(parse(format!("DISKS=/a\n\n{line}")).unwrap().warnings[0].starts_with("conf, line 3: "), "{line}");
        }
    }
}
