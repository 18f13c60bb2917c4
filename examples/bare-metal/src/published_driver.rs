//! The `nvme-driver` crate, unmodified, on the `dma-api` adapter, with its interrupt line polled.

use alloc::sync::Arc;

use busdma_adapters::{dma_api::Adapter, rdif_block::PolledDisk};
use busdma_device::Device;
use dma_api::DmaConstraints;
use kthread::{Channel, Kernel};
use mmio_api::{MapError, MmioAddr, MmioOp, MmioRaw};
use nvme_driver::{Config, Nvme, NvmeBlockDriver, NvmeIntxSource};

use crate::{Result, contents, machine::block, pci::Function, println};

const BLOCK: usize = 512;
const PAGE: usize = 4096;
const TOTAL: usize = 1 << 20;
const REQUEST_SIZE: usize = 64 << 10;

static ADAPTER: Adapter = Adapter::new();

pub fn write_and_read_back(function: Arc<Function>, kernel: &Kernel) -> Result {
    // SAFETY: the driver maps no buffers, and frees its memory only once the controller has finished.
    let dma = unsafe { ADAPTER.install(function.dma_tag(), DmaConstraints::new(u64::MAX)) }?;
    let (address, size) = function.bar;
    let nvme = Nvme::new(address, size, dma.clone(), &Identity, Config::intx(PAGE));
    let nvme = nvme.map_err(|error| alloc::format!("{error:?}"))?;
    let controller = NvmeBlockDriver::from_nvme(nvme).with_intx_source(Line(function));
    let sleep = |time| {
        _ = kernel
            .sleep(Channel::of(&ADAPTER), "poll")
            .timeout(time)
            .wait()
    };
    let mut disk = PolledDisk::start(controller, dma, sleep)?;

    for offset in (0..TOTAL).step_by(REQUEST_SIZE) {
        disk.write((offset / BLOCK) as u64, &contents(offset, REQUEST_SIZE))?;
    }
    let mut bytes = alloc::vec![0; REQUEST_SIZE];
    for offset in (0..TOTAL).step_by(REQUEST_SIZE) {
        disk.read((offset / BLOCK) as u64, &mut bytes)?;
        if bytes != contents(offset, REQUEST_SIZE) {
            return Err("the disk gave back other bytes".into());
        }
    }
    drop(disk);
    println!("nvme-driver: wrote and read back {TOTAL} bytes");
    Ok(())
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
