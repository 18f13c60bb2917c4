//! Each driver writes 1 MiB to a disk, and reads it back.

use alloc::{format, sync::Arc, vec, vec::Vec};
use core::{
    future::pending,
    pin::pin,
    task::{Context, Poll, Waker},
    time::Duration,
};

use ax_runtime::{hal::time::monotonic_time, task::thread::current::sleep};
use busdma_adapters::{rdif_block::PolledDisk, virtio::TagHal};
use busdma_device::Pci;
use busdma_nvme::{Nvme, Options, Pending, Timer};
use dma_api::{DeviceDma, DmaCoherency, DmaConstraints, DmaDeviceInfo, DmaDomainId};
use kthread::Kernel;
use nvme_driver::{Config, NvmeBlockDriver, NvmeIntxSource};
use virtio_drivers::device::blk::VirtIOBlk;

use crate::{DMA, Result, Virtio, dma_memory, pci::Function};

const BLOCK: usize = 512;
const REQUEST: usize = 64 << 10;
const TOTAL: usize = 1 << 20;

/// Each request's first block, and what it is to hold: each eight bytes are a hash of their position.
fn requests() -> impl Iterator<Item = (u64, Vec<u8>)> {
    let word = |at: usize| (at as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (0..TOTAL).step_by(REQUEST).map(move |start| {
        let words = (start..start + REQUEST).step_by(8).map(word);
        let bytes = words.flat_map(u64::to_le_bytes).collect();
        ((start / BLOCK) as u64, bytes)
    })
}

fn read_back(name: &str, mut read: impl FnMut(u64, Vec<u8>) -> Result<Vec<u8>>) -> Result {
    for (block, expected) in requests() {
        if read(block, vec![0; REQUEST])? != expected {
            return Err(format!("{name} read other bytes at block {block}").into());
        }
    }
    println!("{name}: wrote and read back {TOTAL} bytes");
    Ok(())
}

struct Clock;

impl Timer for Clock {
    fn now(&self) -> Duration {
        monotonic_time()
    }

    fn sleep(&self, time: Duration) {
        sleep(time);
    }
}

/// One disk is served by a thread of `kernel`, and the other by futures, with no `kthread`.
pub fn busdma_nvme(first: Arc<Function>, second: Arc<Function>, kernel: &Kernel) -> Result {
    let threaded = Nvme::attach(first, kernel, Options::new())?;
    let disk = Nvme::attach_with_timer(second, &Clock, Options::new())?;

    let writes = Vec::from_iter(requests().map(|(block, bytes)| threaded.write(block, bytes)));
    (writes.into_iter()).try_for_each(|write| write.wait().map(drop))?;
    read_back("busdma-nvme", |block, buffer| {
        Ok(threaded.read(block, buffer).wait()?)
    })?;

    // The least of an executor: it polls both tasks and pauses, and has no timer.
    let mut server = pin!(disk.queues()[0].serve(|_| pending::<()>()));
    let mut run = |request: Pending<'_, Vec<u8>>| {
        let (mut request, context) = (pin!(request), &mut Context::from_waker(Waker::noop()));
        loop {
            _ = server.as_mut().poll(context);
            match request.as_mut().poll(context) {
                Poll::Ready(outcome) => return outcome,
                Poll::Pending => sleep(Duration::from_micros(100)),
            }
        }
    };
    requests().try_for_each(|(block, bytes)| run(disk.write(block, bytes)).map(drop))?;
    read_back("busdma-nvme-futures", |block, buffer| {
        Ok(run(disk.read(block, buffer))?)
    })?;
    Ok(threaded.shut_down().and(disk.shut_down())?)
}

pub fn virtio_drivers(function: &Function) -> Result {
    // SAFETY: the adapter is on the function's tag for good, and this is its one driver.
    let transport = unsafe { TagHal::<Virtio>::pci_transport(function) }?;
    let mut disk = VirtIOBlk::<TagHal<Virtio>, _>::new(transport)?;
    let before = dma_memory();
    requests().try_for_each(|(block, bytes)| disk.write_blocks(block as usize, &bytes))?;
    println!("virtio's bounce memory: {}", dma_memory() - before);
    read_back("virtio-drivers", |block, mut buffer| {
        disk.read_blocks(block as usize, &mut buffer)?;
        Ok(buffer)
    })
}

/// As ArceOS's own glue starts it, but for the `DmaOp`. It takes all its buffers from that.
pub fn nvme_driver(function: Arc<Function>) -> Result {
    struct Line(Pci);
    impl NvmeIntxSource for Line {
        fn is_asserted(&self) -> bool {
            self.0.is_interrupting()
        }
    }
    let coherency = match function.info.dma_coherent {
        true => DmaCoherency::Coherent,
        false => DmaCoherency::NonCoherent,
    };
    let anywhere = DmaConstraints::new(u64::MAX);
    let info = DmaDeviceInfo::new(DmaDomainId::Direct, coherency, anywhere);
    let dma = DeviceDma::new(info, &DMA);
    let bar = function.space.0.bar_mmio(0).ok_or("it has no registers")?;
    let (mmio, config) = (axklib::mmio::op(), Config::intx(4096));
    let nvme = nvme_driver::Nvme::new(bar.start, bar.len(), dma.clone(), mmio, config);
    let driver = NvmeBlockDriver::from_nvme(nvme.map_err(|error| format!("{error:?}"))?);
    let driver = driver.with_intx_source(Line(Pci::of(&*function)?));
    let mut disk = PolledDisk::start(driver, dma, sleep)?;
    requests().try_for_each(|(block, bytes)| disk.write(block, &bytes))?;
    read_back("nvme-driver", |block, mut buffer| {
        disk.read(block, &mut buffer)?;
        Ok(buffer)
    })
}
