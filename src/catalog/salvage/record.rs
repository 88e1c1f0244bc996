//! SQLite's encoding of numbers and rows. Whatever is malformed gives `None`.

use rusqlite::types::Value;

/// No table of the catalog comes near this.
const COLUMNS_MAX: usize = 16;

/// The bytes that have not been read yet.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    /// An unsigned big-endian number of `width` bytes.
    pub fn number(&mut self, width: usize) -> Option<u64> {
        let bytes = self.bytes(width)?;
        Some(bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    pub fn page_number(&mut self) -> Option<u32> {
        self.number(4).map(|number| number as u32)
    }

    /// Seven bits a byte, highest first, until a byte without its top bit. A ninth byte gives all eight.
    pub fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        for _ in 0..8 {
            let byte = self.number(1)?;
            number = number << 7 | byte & 0x7f;
            if byte < 0x80 {
                return Some(number);
            }
        }
        Some(number << 8 | self.number(1)?)
    }

    fn integer(&mut self, width: usize) -> Option<Value> {
        let unused_bits = 64 - 8 * width;
        let at_the_top = self.number(width)? << unused_bits;
        Some(Value::Integer(at_the_top.cast_signed() >> unused_bits))
    }

    fn value(&mut self, serial_type: u64) -> Option<Value> {
        match serial_type {
            0 => Some(Value::Null),
            1..=4 => self.integer(serial_type as usize),
            5 => self.integer(6),
            6 => self.integer(8),
            8 => Some(Value::Integer(0)),
            9 => Some(Value::Integer(1)),
            // The catalog has no floating-point numbers, and the other two types are reserved.
            7 | 10 | 11 => None,
            _ => {
                let length = usize::try_from((serial_type - 12) / 2).ok()?;
                let bytes = self.bytes(length)?.to_vec();
                let is_blob = serial_type.is_multiple_of(2);
                if is_blob { Some(Value::Blob(bytes)) } else { String::from_utf8(bytes).ok().map(Value::Text) }
            }
        }
    }
}

/// A row is the length of its header, a type for each column, and then the values.
pub fn decode(payload: &[u8]) -> Option<Vec<Value>> {
    let header_bytes = Reader(payload).varint()?;
    let (header, body) = payload.split_at_checked(usize::try_from(header_bytes).ok()?)?;
    let mut types = Reader(header);
    let mut body = Reader(body);
    types.varint()?;

    let mut values = Vec::new();
    while !types.0.is_empty() && values.len() < COLUMNS_MAX {
        let serial_type = types.varint()?;
        values.push(body.value(serial_type)?);
    }
    let is_used_up = types.0.is_empty() && body.0.is_empty();
    is_used_up.then_some(values)
}
