//! Keeping the queue full, in a fixed amount of memory.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, Read, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::{Context, Result, bail};
use busdma::source::Part;
use busdma_nvme::{Nvme, Pending};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use kthread::Kernel;

/// Requests in flight.
pub(super) const DEPTH: u8 = 4;
const CHUNK: usize = 128 << 10;
/// The largest page of any machine: an aligned chunk takes the fewest bounce pages.
const ALIGNMENT: usize = 64 << 10;

pub(super) type Buffer = Part<Vec<u8>>;

/// Room for a chunk at an aligned address.
struct Chunk(Vec<u8>);

impl Chunk {
    fn start(&self) -> usize {
        self.0.as_ptr().addr().wrapping_neg() % ALIGNMENT
    }

    fn bytes(&mut self) -> &mut [u8] {
        let start = self.start();
        &mut self.0[start..][..CHUNK]
    }

    fn first(self, len: usize) -> Buffer {
        let start = self.start();
        Part::new(self.0, start..start + len).expect("a chunk has room for its alignment")
    }
}

pub(super) struct Stream<'a> {
    disk: &'a Nvme<Buffer>,
    kernel: &'a Kernel,
    interrupted: &'a AtomicBool,
    idle: Vec<Chunk>,
    /// Each with the number of its bytes that belong to the file.
    in_flight: VecDeque<(Pending<'a, Buffer>, usize)>,
    progress: ProgressBar,
}

impl<'a> Stream<'a> {
    pub(super) fn new(
        disk: &'a Nvme<Buffer>,
        kernel: &'a Kernel,
        interrupted: &'a AtomicBool,
        size: Option<u64>,
    ) -> Self {
        let style = ProgressStyle::with_template(
            "{msg:8} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}",
        );
        let progress = size.map_or_else(ProgressBar::no_length, ProgressBar::new);
        let progress = progress
            .with_style(style.expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        let idle = (0..disk.depth())
            .map(|_| Chunk(vec![0; CHUNK + ALIGNMENT]))
            .collect();
        Self {
            disk,
            kernel,
            interrupted,
            idle,
            in_flight: VecDeque::new(),
            progress,
        }
    }

    /// Writes all of `input` from block 0, padded to a whole block. Returns its length.
    pub(super) fn write_from(&mut self, input: &mut File) -> Result<u64> {
        self.progress.set_message("writing");
        let mut total = 0;
        loop {
            let mut chunk = self.next_chunk(&mut io::sink())?;
            let len = self.fill(input, chunk.bytes())?;
            let (block, padded) = self.extent(total, len);
            chunk.bytes()[len..padded].fill(0);
            self.in_flight
                .push_back((self.disk.write(block, chunk.first(padded)), len));
            total += len as u64;
            if len < CHUNK {
                return self.drain(&mut io::sink()).map(|()| total);
            }
        }
    }

    pub(super) fn read_into(&mut self, total: u64, output: &mut impl Write) -> Result<()> {
        self.progress.set_message("reading");
        self.progress.set_length(total);
        self.progress.reset();
        for offset in (0..total).step_by(CHUNK) {
            let len = (total - offset).min(CHUNK as u64) as usize;
            let (chunk, (block, padded)) = (self.next_chunk(output)?, self.extent(offset, len));
            self.in_flight
                .push_back((self.disk.read(block, chunk.first(padded)), len));
        }
        self.drain(output)
    }

    /// The first block, and the length in whole blocks, of `len` bytes at `offset`.
    fn extent(&self, offset: u64, len: usize) -> (u64, usize) {
        let block_size = self.disk.identity().block_size;
        (offset / block_size as u64, len.next_multiple_of(block_size))
    }

    fn next_chunk(&mut self, output: &mut impl Write) -> Result<Chunk> {
        self.stop_if_interrupted()?;
        loop {
            match self.idle.pop() {
                Some(chunk) => return Ok(chunk),
                None => self.retire_oldest(output)?,
            }
        }
    }

    fn drain(&mut self, output: &mut impl Write) -> Result<()> {
        while !self.in_flight.is_empty() {
            self.retire_oldest(output)?;
        }
        self.stop_if_interrupted()
    }

    fn retire_oldest(&mut self, output: &mut impl Write) -> Result<()> {
        let (pending, len) = self
            .in_flight
            .pop_front()
            .expect("a chunk is idle or in flight");
        let buffer = pending
            .wait()
            .map_err(|failed| failed.error)
            .context("a transfer failed")?;
        let mut chunk = Chunk(buffer.into_inner());
        output
            .write_all(&chunk.bytes()[..len])
            .context("cannot write OUT")?;
        self.progress.inc(len as u64);
        self.idle.push(chunk);
        Ok(())
    }

    /// Reads until `bytes` is full or the input ends.
    fn fill(&self, input: &mut File, bytes: &mut [u8]) -> Result<usize> {
        let mut len = 0;
        while len < bytes.len() {
            self.stop_if_interrupted()?;
            if !becomes_readable(input) {
                continue;
            }
            match input.read(&mut bytes[len..]) {
                Ok(0) => break,
                Ok(count) => len += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context("cannot read IN"),
            }
        }
        Ok(len)
    }

    /// The driver's handlers stop its thread, drain the queue and shut the controller down.
    fn stop_if_interrupted(&self) -> Result<()> {
        if self.interrupted.load(Relaxed) {
            self.kernel.shutdown(0);
            // The handlers keep the outcome to themselves.
            let outcome = self.disk.shut_down();
            outcome.context("interrupted, and cannot shut the controller down")?;
            bail!("interrupted: the controller was shut down, and OUT was not written");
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
