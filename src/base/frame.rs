//! The checksummed envelope around labels, journal records and helper messages.
//!
//! Its layout never changes, so that any release can tell a newer format from damage:
//! eight bytes of magic, then version, body length and CRC-32 as little-endian `u32`,
//! then the body in postcard's encoding. The CRC covers all but itself.

use serde::Serialize;
use serde::de::DeserializeOwned;

pub const HEAD_BYTES: usize = 20;

/// One kind of frame.
pub struct Frame {
    pub magic: &'static [u8; 8],
    pub version: u32,
    pub body_bytes_max: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum FrameError {
    Damaged,
    /// Intact, but of this other version.
    Version(u32),
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    postcard::to_stdvec(value).expect("every stored type has a known length")
}

/// Allocates in proportion to `bytes`, whatever lengths they claim.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn checksum(frame: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&frame[..16]);
    hasher.update(&frame[HEAD_BYTES..]);
    hasher.finalize()
}

impl Frame {
    pub fn seal<T: Serialize>(&self, value: &T) -> Vec<u8> {
        self.seal_body(&encode(value))
    }

    pub fn seal_body(&self, body: &[u8]) -> Vec<u8> {
        let length = (body.len() as u32).to_le_bytes();
        let mut frame = [&self.magic[..], &self.version.to_le_bytes(), &length, &[0; 4], body].concat();
        let sum = checksum(&frame);
        frame[16..HEAD_BYTES].copy_from_slice(&sum.to_le_bytes());
        frame
    }

    /// The size of the whole frame that starts with `head`, if it is one of this kind.
    pub fn length(&self, head: &[u8]) -> Option<usize> {
        let body_bytes = word(head, 12)? as usize;
        (head.starts_with(self.magic) && body_bytes <= self.body_bytes_max).then(|| HEAD_BYTES + body_bytes)
    }

    /// Decodes the frame at the start of `bytes`.
    pub fn open<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, FrameError> {
        let frame = self.length(bytes).and_then(|length| bytes.get(..length));
        let frame = frame.filter(|frame| word(frame, 16) == Some(checksum(frame)));
        let frame = frame.ok_or(FrameError::Damaged)?;
        match word(frame, 8) {
            Some(version) if version != self.version => Err(FrameError::Version(version)),
            _ => decode(&frame[HEAD_BYTES..]).ok_or(FrameError::Damaged),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KIND: Frame = Frame { magic: b"testtest", version: 1, body_bytes_max: 100 };

    #[test]
    fn any_flipped_bit_or_cut_is_damage_and_never_another_version() {
        let frame = KIND.seal(&(7u64, "text"));
        assert_eq!(KIND.open(&frame), Ok((7u64, String::from("text"))));
        for bit in 0..frame.len() * 8 {
            let mut bad = frame.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(KIND.open::<u64>(&bad), Err(FrameError::Damaged));
            assert_eq!(KIND.open::<u64>(&frame[..bit / 8]), Err(FrameError::Damaged));
        }
    }

    #[test]
    fn a_newer_version_is_named() {
        let newer = Frame { version: 9, ..KIND }.seal(&1u8);
        assert_eq!(KIND.open::<u8>(&newer), Err(FrameError::Version(9)));
    }
}
