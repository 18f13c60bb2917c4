//! The memory that a copy's data passes through, and how it meets the files.

use std::{
    fs::File,
    io::{self, Read},
};

use busdma::source::Part;

/// Requests in a batch, and so in flight.
pub(super) const DEPTH: u8 = 4;
pub(super) const CHUNK: usize = 128 << 10;
/// The largest page of any machine: an aligned chunk takes the fewest bounce pages.
const ALIGNMENT: usize = 64 << 10;

pub(super) type Buffer = Part<Vec<u8>>;

/// Room for one request's data, at an aligned address.
pub(super) struct Chunk {
    pub(super) memory: Vec<u8>,
    /// How many bytes belong to the file.
    pub(super) len: usize,
}

pub(super) type Batch = Vec<Chunk>;

impl Chunk {
    pub(super) fn new() -> Self {
        let memory = vec![0; CHUNK + ALIGNMENT];
        Self { memory, len: 0 }
    }

    fn start(&self) -> usize {
        self.memory.as_ptr().addr().wrapping_neg() % ALIGNMENT
    }

    /// The file's bytes, padded with zeros to whole blocks.
    pub(super) fn into_blocks(mut self, block_size: usize) -> Buffer {
        let (start, padded) = (self.start(), self.len.next_multiple_of(block_size));
        self.memory[start..][self.len..padded].fill(0);
        Part::new(self.memory, start..start + padded).expect("a chunk has room for its alignment")
    }

    /// The file's bytes.
    pub(super) fn bytes(&self) -> &[u8] {
        &self.memory[self.start()..][..self.len]
    }

    /// Reads until the chunk is full, the input ends, or the copy is `abandoned`.
    pub(super) fn fill(
        &mut self,
        input: &mut File,
        abandoned: impl Fn() -> bool,
    ) -> io::Result<()> {
        let start = self.start();
        self.len = 0;
        while self.len < CHUNK && !abandoned() {
            if !becomes_readable(input) {
                continue;
            }
            match input.read(&mut self.memory[start..][self.len..CHUNK]) {
                Ok(0) => break,
                Ok(count) => self.len += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Waits only briefly, so that a silent pipe does not hide a signal.
#[cfg(unix)]
fn becomes_readable(input: &File) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let moment = Timespec {
        tv_sec: 0,
        tv_nsec: 100_000_000,
    };
    let ready = poll(&mut [PollFd::new(input, PollFlags::IN)], Some(&moment));
    !matches!(ready, Ok(0) | Err(rustix::io::Errno::INTR))
}

#[cfg(not(unix))]
fn becomes_readable(_input: &File) -> bool {
    true
}
