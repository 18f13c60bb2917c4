//! The `nvme-driver` crate, unmodified, on the `dma-api` adapter. This is the least of a block layer that
//! it needs: one request at a time, with the interrupt line polled.

use alloc::{boxed::Box, sync::Arc};
use core::{num::NonZeroUsize, time::Duration};

use busdma_adapters::dma_api::Adapter;
use busdma_device::Device;
use dma_api::{CpuDmaBuffer, DmaConstraints, DmaDirection};
use kthread::{Channel, Kernel};
use mmio_api::{MapError, MmioAddr, MmioOp, MmioRaw};
use nvme_driver::{Config, Nvme, NvmeBlockDriver, NvmeIntxSource};
use rdif_block::{
    BlockController, CompletedRequest, CompletionSink, ControllerEvent, ControllerState,
    HardwareQueue, OwnedRequest, OwnedRequestBatch, RequestFlags, RequestId, RequestOp,
    SubmissionSink,
};

use crate::{Result, contents, machine::block, pci::Function, println};

const PAGE: usize = 4096;
const TOTAL: usize = 1 << 20;
const REQUEST_SIZE: usize = 64 << 10;

static ADAPTER: Adapter = Adapter::new();

pub fn write_and_read_back(function: Arc<Function>, kernel: &Kernel) -> Result {
    // SAFETY: the driver maps no buffers, and frees its memory only once the controller has finished.
    // After an error the kernel allocates no more DMA memory, and powers off.
    let dma = unsafe { ADAPTER.install(function.dma_tag(), DmaConstraints::new(u64::MAX)) }?;
    let (address, size) = function.bar;
    let nvme = Nvme::new(address, size, dma.clone(), &Identity, Config::intx(PAGE));
    let nvme = nvme.map_err(|error| alloc::format!("{error:?}"))?;
    let mut controller = NvmeBlockDriver::from_nvme(nvme).with_intx_source(Line(function));
    let mut queue = start(&mut controller, kernel)?;

    let size = NonZeroUsize::new(REQUEST_SIZE).ok_or("an empty request")?;
    for offset in (0..TOTAL).step_by(REQUEST_SIZE) {
        let mut buffer = CpuDmaBuffer::new_zero(&dma, size, PAGE, DmaDirection::ToDevice)?;
        buffer.copy_from_slice_cpu(&contents(offset, REQUEST_SIZE));
        transfer(&mut *queue, kernel, RequestOp::Write, offset, buffer)?;
    }
    for offset in (0..TOTAL).step_by(REQUEST_SIZE) {
        let buffer = CpuDmaBuffer::new_zero(&dma, size, PAGE, DmaDirection::FromDevice)?;
        let buffer = transfer(&mut *queue, kernel, RequestOp::Read, offset, buffer)?;
        if buffer.as_slice_cpu() != contents(offset, REQUEST_SIZE) {
            return Err("the disk gave back other bytes".into());
        }
    }
    poll(kernel, || {
        let state = controller
            .advance(ControllerEvent::Shutdown)?
            .controller_state();
        Ok((state == ControllerState::Shutdown).then_some(()))
    })?;
    println!("nvme-driver: wrote and read back {TOTAL} bytes");
    Ok(())
}

/// Takes the controller through its start, and returns its one queue.
fn start(controller: &mut NvmeBlockDriver, kernel: &Kernel) -> Result<Box<dyn HardwareQueue>> {
    let mut update = controller.advance(ControllerEvent::Start { target_queues: 1 })?;
    let endpoint = update
        .take_irq_endpoints()
        .pop()
        .ok_or("the controller has no interrupt")?;
    let (source_id, mut handler) = (endpoint.source_id(), endpoint.into_handler());
    poll(kernel, || {
        if let ControllerState::RegisterPending { .. } = update.controller_state() {
            update = controller.advance(ControllerEvent::RegisterRetry)?;
        } else {
            controller.advance(ControllerEvent::Rearm { source_id })?;
            let interrupt = handler.ack();
            if !interrupt.is_spurious() {
                update = controller.advance(ControllerEvent::Irq(interrupt.control_event()))?;
            }
        }
        Ok(update.take_queues().pop())
    })
}

fn transfer(
    queue: &mut dyn HardwareQueue,
    kernel: &Kernel,
    op: RequestOp,
    offset: usize,
    buffer: CpuDmaBuffer,
) -> Result<CpuDmaBuffer> {
    let block_size = queue.info().device.logical_block_size;
    let mut batch = OwnedRequestBatch::from_iter([OwnedRequest {
        op,
        lba: (offset / block_size) as u64,
        block_count: (buffer.len().get() / block_size) as u32,
        data: Some(buffer.prepare_for_device()),
        flags: RequestFlags::NONE,
    }]);
    let mut outcome = Outcome(None);
    let submitted = queue.submit_batch_owned(&mut batch, &mut outcome);
    if submitted.accepted() != 1 {
        return Err(alloc::format!("a request was refused: {submitted:?}").into());
    }
    queue.commit_submissions()?;
    let done = poll(kernel, || {
        queue.drain_completions(&mut outcome)?;
        Ok(outcome.0.take())
    })?;
    done.result?;
    Ok(done.data.ok_or("the buffer was lost")?.into_cpu_buffer())
}

fn poll<T>(kernel: &Kernel, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = kernel.now() + Duration::from_secs(30);
    while kernel.now() < deadline {
        if let Some(value) = attempt()? {
            return Ok(value);
        }
        let sleep = kernel.sleep(Channel::of(&deadline), "poll");
        let _ = sleep.timeout(Duration::from_millis(1)).wait();
    }
    Err("the controller does not answer".into())
}

struct Outcome(Option<CompletedRequest>);

impl SubmissionSink for Outcome {
    fn accepted(&mut self, _: RequestId) {}
}

impl CompletionSink for Outcome {
    fn complete(&mut self, request: CompletedRequest) {
        self.0 = Some(request);
    }
}

struct Line(Arc<Function>);

impl NvmeIntxSource for Line {
    fn is_asserted(&self) -> bool {
        self.0.is_interrupting()
    }
}

/// Registers are mapped at their physical addresses, for good.
struct Identity;

impl MmioOp for Identity {
    fn ioremap(&self, address: MmioAddr, size: usize) -> core::result::Result<MmioRaw, MapError> {
        // SAFETY: the driver asks only for the BAR that it was given.
        Ok(unsafe { MmioRaw::new(address, block::pointer(address.as_usize()), size) })
    }

    fn iounmap(&self, _: &MmioRaw) {}
}
