//! Which pages SQLite's commits write, as its write-ahead log lists them.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    path::PathBuf,
};

const LOG_HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 24;

pub struct WrittenPages {
    log: PathBuf,
    /// The salts change when the log restarts. Each frame of the current log repeats them.
    salts: [u8; 8],
    /// The end of the last commit that was read.
    offset: u64,
    pages: io::Result<BTreeSet<i64>>,
}

impl WrittenPages {
    pub fn new(log: PathBuf) -> Self {
        Self { log, salts: [0; 8], offset: LOG_HEADER_BYTES as u64, pages: Ok(BTreeSet::new()) }
    }

    /// Call it after every commit and before the next, which may overwrite the log.
    pub fn read_new_commits(&mut self) {
        match (self.read_frames(), &mut self.pages) {
            (Ok(new), Ok(pages)) => pages.extend(new),
            (Err(error), _) => self.pages = Err(error),
            (Ok(_), Err(_)) => {}
        }
    }

    /// Returns the pages that were written since the last call.
    pub fn take(&mut self) -> io::Result<BTreeSet<i64>> {
        std::mem::replace(&mut self.pages, Ok(BTreeSet::new()))
    }

    fn read_frames(&mut self) -> io::Result<Vec<i64>> {
        let mut file = File::open(&self.log)?;
        let mut pages = Vec::new();
        let Some(header) = read_at::<LOG_HEADER_BYTES>(&mut file, 0)? else { return Ok(pages) };
        if header[16..24] != self.salts {
            self.salts.copy_from_slice(&header[16..24]);
            self.offset = LOG_HEADER_BYTES as u64;
        }
        let frame_bytes = FRAME_HEADER_BYTES as u64 + u64::from(number(&header[8..]));
        let mut offset = self.offset;
        while let Some(frame) =
            read_at::<FRAME_HEADER_BYTES>(&mut file, offset)?.filter(|frame| frame[8..16] == self.salts)
        {
            pages.push(number(&frame).into());
            offset += frame_bytes;
            // Frames after the last commit were rolled back, and will be overwritten.
            if number(&frame[4..]) != 0 {
                self.offset = offset;
            }
        }
        Ok(pages)
    }
}

/// `None` at the end of the file.
fn read_at<const N: usize>(file: &mut File, offset: u64) -> io::Result<Option<[u8; N]>> {
    let mut bytes = [0; N];
    file.seek(SeekFrom::Start(offset))?;
    match file.read_exact(&mut bytes) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        read => read.map(|()| Some(bytes)),
    }
}

fn number(bytes: &[u8]) -> u32 {
    bytes.first_chunk().copied().map_or(0, u32::from_be_bytes)
}
