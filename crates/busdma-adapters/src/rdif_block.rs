//! The least of a block layer that a driver on `rdif-block` 0.13 needs.

use alloc::boxed::Box;
use core::{fmt, mem::ManuallyDrop, num::NonZeroUsize, time::Duration};

use dma_api::{CpuDmaBuffer, DeviceDma, DmaDirection};
use rdif_block::{
    BlkError, BlockController, CompletedRequest, CompletionSink, ControllerEvent, ControllerState,
    HardwareQueue, OwnedRequest, OwnedRequestBatch, RequestFlags, RequestId, RequestOp,
    SubmissionSink,
};

const PAUSE: Duration = Duration::from_micros(500);
/// 30 seconds of them.
const MOST_PAUSES: u32 = 60_000;
const PAGE: usize = 4096;

/// A controller with one queue, which runs one request at a time and is polled.
///
/// Dropping it shuts the controller down. If that fails, the driver and its memory are leaked.
pub struct PolledDisk<W: FnMut(Duration)> {
    driver: ManuallyDrop<Driver>,
    dma: DeviceDma,
    sleep: W,
}

struct Driver {
    queue: Option<Box<dyn HardwareQueue>>,
    controller: Box<dyn BlockController>,
}

impl<W: FnMut(Duration)> PolledDisk<W> {
    /// Takes `controller` through its start. `dma` is what its driver was given.
    ///
    /// # Errors
    ///
    /// The driver's, or [`BlkError::TimedOut`] after 30 seconds.
    pub fn start(
        controller: impl BlockController,
        dma: DeviceDma,
        sleep: W,
    ) -> Result<Self, BlkError> {
        let (queue, controller) = (None, Box::new(controller));
        let driver = ManuallyDrop::new(Driver { queue, controller });
        let mut disk = Self { driver, dma, sleep };
        let Driver { queue, controller } = &mut *disk.driver;
        let mut update = controller.advance(ControllerEvent::Start { target_queues: 1 })?;
        let endpoint = update
            .take_irq_endpoints()
            .pop()
            .ok_or(BlkError::NotSupported)?;
        let (source_id, mut handler) = (endpoint.source_id(), endpoint.into_handler());
        *queue = Some(poll(&mut disk.sleep, || {
            match update.controller_state() {
                ControllerState::RegisterPending { .. } => {
                    update = controller.advance(ControllerEvent::RegisterRetry)?
                }
                ControllerState::WaitingForIrq => {
                    controller.advance(ControllerEvent::Rearm { source_id })?;
                    let interrupt = handler.ack();
                    if !interrupt.is_spurious() {
                        update =
                            controller.advance(ControllerEvent::Irq(interrupt.control_event()))?;
                    }
                }
                _ => {}
            }
            Ok(update.take_queues().pop())
        })?);
        Ok(disk)
    }

    /// Writes whole blocks, from block `first` on.
    ///
    /// # Errors
    ///
    /// As for [`start`](Self::start), or [`BlkError::InvalidRequest`] for a part of a block.
    pub fn write(&mut self, first: u64, bytes: &[u8]) -> Result<(), BlkError> {
        let (block, most) = self.sizes(bytes.len())?;
        for (first, bytes) in (first..).step_by(most / block).zip(bytes.chunks(most)) {
            let mut buffer = self.buffer(bytes.len(), DmaDirection::ToDevice)?;
            buffer.copy_from_slice_cpu(bytes);
            self.run(RequestOp::Write, first, bytes.len() / block, buffer)?;
        }
        Ok(())
    }

    /// Reads whole blocks, from block `first` on.
    ///
    /// # Errors
    ///
    /// As for [`write`](Self::write).
    pub fn read(&mut self, first: u64, bytes: &mut [u8]) -> Result<(), BlkError> {
        let (block, most) = self.sizes(bytes.len())?;
        for (first, bytes) in (first..).step_by(most / block).zip(bytes.chunks_mut(most)) {
            let buffer = self.buffer(bytes.len(), DmaDirection::FromDevice)?;
            let buffer = self.run(RequestOp::Read, first, bytes.len() / block, buffer)?;
            bytes.copy_from_slice(buffer.as_slice_cpu());
        }
        Ok(())
    }

    /// Those of a block and of the largest request, for a transfer of `len` bytes.
    fn sizes(&self, len: usize) -> Result<(usize, usize), BlkError> {
        let info = self.driver.queue.as_ref().ok_or(BlkError::Io)?.info();
        let block = info.device.logical_block_size;
        // ISA's bus allows no longer segment.
        let blocks = (64_usize << 10)
            .checked_div(block)
            .filter(|_| len.is_multiple_of(block));
        let blocks = blocks.ok_or(BlkError::InvalidRequest)?;
        Ok((
            block,
            block
                * blocks
                    .min(info.limits.max_blocks_per_request as usize)
                    .max(1),
        ))
    }

    fn buffer(&self, len: usize, direction: DmaDirection) -> Result<CpuDmaBuffer, BlkError> {
        let len = NonZeroUsize::new(len).ok_or(BlkError::InvalidRequest)?;
        CpuDmaBuffer::new_zero(&self.dma, len, PAGE, direction).or(Err(BlkError::NoMemory))
    }

    fn run(
        &mut self,
        op: RequestOp,
        lba: u64,
        blocks: usize,
        buffer: CpuDmaBuffer,
    ) -> Result<CpuDmaBuffer, BlkError> {
        let queue = self.driver.queue.as_mut().ok_or(BlkError::Io)?;
        let mut batch = OwnedRequestBatch::from_iter([OwnedRequest {
            op,
            lba,
            block_count: blocks as u32,
            data: Some(buffer.prepare_for_device()),
            flags: RequestFlags::NONE,
        }]);
        let mut outcome = Outcome::default();
        if queue
            .submit_batch_owned(&mut batch, &mut outcome)
            .accepted()
            != 1
        {
            return Err(BlkError::InvalidRequest);
        }
        queue.commit_submissions()?;
        let done = poll(&mut self.sleep, || {
            queue.drain_completions(&mut outcome)?;
            Ok(outcome.done.take())
        })?;
        done.result?;
        Ok(done.data.ok_or(BlkError::Io)?.into_cpu_buffer())
    }
}

impl<W: FnMut(Duration)> Drop for PolledDisk<W> {
    fn drop(&mut self) {
        let Driver { queue, controller } = &mut *self.driver;
        let stopped = poll(&mut self.sleep, || {
            let state = controller
                .advance(ControllerEvent::Shutdown)?
                .controller_state();
            Ok((state == ControllerState::Shutdown).then_some(()))
        });
        if stopped.is_ok()
            && queue
                .iter_mut()
                .all(|it| it.shutdown(&mut Outcome::default()).is_ok())
        {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.driver) };
        }
    }
}

impl<W: FnMut(Duration)> fmt::Debug for PolledDisk<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PolledDisk")
            .field(&self.driver.controller.name())
            .finish()
    }
}

fn poll<T>(
    sleep: &mut impl FnMut(Duration),
    mut attempt: impl FnMut() -> Result<Option<T>, BlkError>,
) -> Result<T, BlkError> {
    for _ in 0..MOST_PAUSES {
        match attempt()? {
            Some(value) => return Ok(value),
            None => sleep(PAUSE),
        }
    }
    Err(BlkError::TimedOut)
}

#[derive(Default)]
struct Outcome {
    awaited: Option<RequestId>,
    done: Option<CompletedRequest>,
}

impl SubmissionSink for Outcome {
    fn accepted(&mut self, id: RequestId) {
        self.awaited = Some(id);
    }
}

impl CompletionSink for Outcome {
    /// A request that has timed out may still complete during a later one.
    fn complete(&mut self, request: CompletedRequest) {
        if self.awaited == Some(request.id) {
            self.done = Some(request);
        }
    }
}
