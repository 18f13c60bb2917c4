//! Moving a file to the disk and back, in a fixed amount of memory.
//!
//! Two batches go round: the disk has one, while another thread reads or writes the file with the other.

use std::{
    fs::File,
    io::Write,
    panic,
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, Receiver, Sender},
    },
    thread,
};

use anyhow::{Context, Result, bail, ensure};
use busdma_nvme::{Nvme, Pending};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use kthread::Kernel;
use twox_hash::XxHash3_128;

use super::batch::{Batch, Buffer, CHUNK, Chunk};

type Submit = for<'a> fn(&'a Nvme<Buffer>, u64, Buffer) -> Pending<'a, Buffer>;

/// What was written to the disk, and so must come back.
pub(super) struct Written {
    pub(super) len: u64,
    hash: u128,
}

pub(super) struct Stream<'a> {
    disk: &'a Nvme<Buffer>,
    kernel: &'a Kernel,
    interrupted: &'a AtomicBool,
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
        Self {
            disk,
            kernel,
            interrupted,
            progress,
        }
    }

    /// Writes all of `input` from block 0, padded to a whole block.
    pub(super) fn write_from(&self, input: &mut File) -> Result<Written> {
        self.progress.set_message("writing");
        let (failed, mut total) = (AtomicBool::new(false), 0);
        let mut hash = XxHash3_128::new();
        let abandoned = || failed.load(Relaxed) || self.interrupted.load(Relaxed);
        let read_file = |empty: Receiver<Batch>, full: Sender<Batch>| {
            for mut batch in self.new_batches().chain(empty) {
                for index in 0..batch.len() {
                    let chunk = &mut batch[index];
                    chunk.fill(input, abandoned).context("cannot read IN")?;
                    hash.write(chunk.bytes());
                    if chunk.len < CHUNK {
                        batch.truncate(index + 1);
                        _ = full.send(batch);
                        return Ok(());
                    }
                }
                _ = full.send(batch);
            }
            Ok(())
        };
        self.beside(read_file, |empty, full| {
            let mut batches = full.iter();
            let written = batches.try_for_each(|batch| {
                _ = empty.send(self.transfer(Nvme::write, &mut total, batch)?);
                Ok(())
            });
            failed.store(written.is_err(), Relaxed);
            written
        })?;
        Ok(Written {
            len: total,
            hash: hash.finish_128(),
        })
    }

    /// Reads back what was `written`, and fails if the disk gives anything else.
    pub(super) fn read_into(&self, written: &Written, output: &mut File) -> Result<()> {
        let (total, mut hash) = (written.len, XxHash3_128::new());
        self.progress.set_message("reading");
        self.progress.set_length(total);
        self.progress.reset();
        let write_file = |full: Receiver<Batch>, empty: Sender<Batch>| {
            for batch in full {
                for bytes in batch.iter().map(Chunk::bytes) {
                    hash.write(bytes);
                    output.write_all(bytes).context("cannot write OUT")?;
                }
                _ = empty.send(batch);
            }
            Ok(())
        };
        self.beside(write_file, |full, empty| {
            let (mut done, mut batches) = (0, self.new_batches().chain(empty));
            while done < total {
                let Some(mut batch) = batches.next() else {
                    break;
                };
                let mut left = total - done;
                batch.retain_mut(|chunk| {
                    chunk.len = left.min(CHUNK as u64) as usize;
                    left -= chunk.len as u64;
                    chunk.len != 0
                });
                _ = full.send(self.transfer(Nvme::read, &mut done, batch)?);
            }
            Ok(())
        })?;
        ensure!(
            hash.finish_128() == written.hash,
            "the bytes read back differ from IN: the disk does not keep what is written to it, \
            or something else has written there"
        );
        Ok(())
    }

    fn new_batches(&self) -> impl Iterator<Item = Batch> + use<> {
        let depth = self.disk.depth();
        (0..2).map(move |_| (0..depth).map(|_| Chunk::new()).collect())
    }

    /// Runs `file` on a new thread and `disk` on this one, with a channel each way. A side stops when
    /// its channel from the other closes, so a send that fails needs no answer.
    fn beside(
        &self,
        file: impl FnOnce(Receiver<Batch>, Sender<Batch>) -> Result<()> + Send,
        disk: impl FnOnce(Sender<Batch>, Receiver<Batch>) -> Result<()>,
    ) -> Result<()> {
        let ((to_file, from_disk), (to_disk, from_file)) = (mpsc::channel(), mpsc::channel());
        thread::scope(|scope| {
            let file = thread::Builder::new().spawn_scoped(scope, || file(from_disk, to_disk));
            let file = file.context("cannot start a thread")?;
            let on_disk = disk(to_file, from_file);
            on_disk.and(file.join().unwrap_or_else(|it| panic::resume_unwind(it)))
        })?;
        self.stop_if_interrupted()
    }

    /// Reads or writes a batch at `offset`, and moves that past it.
    fn transfer(&self, submit: Submit, offset: &mut u64, batch: Batch) -> Result<Batch> {
        self.stop_if_interrupted()?;
        let block_size = self.disk.identity().block_size;
        let start = |chunk: Chunk| {
            let (block, len) = (*offset / block_size as u64, chunk.len);
            *offset += len as u64;
            (submit(self.disk, block, chunk.into_blocks(block_size)), len)
        };
        let requests: Vec<_> = self.disk.batch(|| batch.into_iter().map(start).collect());
        let finish = |(request, len): (Pending<'_, Buffer>, usize)| {
            let done = request.wait().map_err(|failed| failed.error);
            let memory = done.context("a transfer failed")?.into_inner();
            self.progress.inc(len as u64);
            Ok(Chunk { memory, len })
        };
        requests.into_iter().map(finish).collect()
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
