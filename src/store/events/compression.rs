//! The compressed form of an event: its members up to `"data":` unchanged, then its data as one Zstandard frame.
//!
//! This lets a request compress the data before the event has an id, and so keeps that work off the one thread that
//! appends. No dictionary is used, because it would hold customers' data after that has expired.

use std::cell::RefCell;

use zstd::{
    bulk::{Compressor, Decompressor},
    zstd_safe::CParameter,
};

use crate::model::{
    error::{Error, Result},
    event::{Event, data_start},
};

/// Less than this would save little, and make pages slower to read.
const MIN_BYTES: usize = 1280;
const LEVEL: i32 = 1;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(compressor().ok());
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

fn compressor() -> std::io::Result<Compressor<'static>> {
    let mut compressor = Compressor::new(LEVEL)?;
    // On JSON this is a fifth faster than the level's defaults, and hardly any larger.
    compressor.set_parameter(CParameter::MinMatch(6))?;
    compressor.set_parameter(CParameter::HashLog(13))?;
    compressor.include_checksum(true)?;
    Ok(compressor)
}

pub struct CompressedData(Vec<u8>);

impl CompressedData {
    /// Returns `None` if compressing is not worth it.
    pub fn of(data: &str) -> Option<Self> {
        if data.len() < MIN_BYTES {
            return None;
        }
        let mut frame = COMPRESSOR.with_borrow_mut(|compressor| compressor.as_mut()?.compress(data.as_bytes()).ok())?;
        frame.shrink_to_fit();
        (frame.len() < data.len() - data.len() / 8).then_some(Self(frame))
    }

    /// The stored body of `event`, which must have been rendered from the same data.
    pub fn body_of(&self, event: &Event) -> Vec<u8> {
        [&event.body[..data_start(&event.body)], &self.0].concat()
    }
}

pub fn decompress(compressed: &[u8], size: usize) -> Result<Vec<u8>> {
    let (members, frame) = compressed.split_at(data_start(compressed));
    let mut body = Vec::with_capacity(size);
    body.extend_from_slice(members);
    let mut rest = std::io::Cursor::new(&mut body);
    rest.set_position(members.len() as u64);
    let decompressed = DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress_to_buffer(frame, &mut rest));
    body.push(b'}');
    match decompressed {
        Ok(_) if body.len() == size => Ok(body),
        Ok(_) => Err(Error::internal("a stored event is damaged: it has the wrong size")),
        Err(error) => Err(Error::internal(format!("a stored event is damaged: {error}"))),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;
    use crate::model::{
        event::draft::{Draft, Lifetime, tests::draft},
        time::Timestamp,
    };

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn an_event_unpacks_byte_for_byte_or_not_at_all(
            source in r#"(,"data":|[a,"\\é])*"#,
            text in "[a-zé]{30,60}",
            damaged in any::<prop::sample::Index>(),
        ) {
            let data = format!(r#"{{"a":1,"data":"{}"}}"#, text.repeat(50));
            let event = Draft { source, ..draft(&data) }.render(7, &Lifetime::new(Timestamp(0), Duration::ZERO));
            let mut compressed = CompressedData::of(&data).unwrap().body_of(&event);
            prop_assert_eq!(decompress(&compressed, event.body.len()).unwrap(), &event.body[..]);

            let start = data_start(&compressed);
            let at = start + damaged.index(compressed.len() - start);
            compressed[at] ^= 1;
            prop_assert!(decompress(&compressed, event.body.len()).ok().is_none_or(|body| body == event.body));
        }
    }
}
