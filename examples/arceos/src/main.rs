//! ArceOS on busdma, for QEMU's AArch64 `virt` board. `cargo xtask system arceos` builds and boots it, and
//! docs/porting.md walks through it.

#![no_std]
#![no_main]
// ArceOS's macro for registering a driver needs it.
#![feature(used_with_arg)]

extern crate alloc;

macro_rules! println {
    ($($argument:tt)*) => {{
        let line = alloc::format!($($argument)*) + "\n";
        _ = ax_runtime::console::output().and_then(|it| it.write_text_all(line.as_bytes()));
    }};
}

mod cost;
mod disks;
mod pci;
mod port;
mod priority;

use alloc::boxed::Box;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use ax_runtime::hal;
use busdma::Bus;
use busdma_adapters::dma_api::Adapter;
use dma_api::DmaConstraints;
use kthread::Kernel;

use crate::pci::Function;

type Result<T = ()> = core::result::Result<T, Box<dyn core::error::Error>>;

/// The one `DmaOp` for all devices, in place of `axklib::dma::op()`.
static DMA: Adapter = Adapter::new();
/// How often a handler has said "not mine", and how often "mine".
static INTERRUPTS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

busdma_adapters::virtio_slot!(Virtio);

#[unsafe(no_mangle)]
extern "C" fn main() {
    match run() {
        Ok(()) => println!("powering off"),
        Err(error) => println!("error: {error}"),
    }
    ax_runtime::terminate();
}

fn run() -> Result {
    println!("cpus: {}", hal::cpu_num());
    if hal::dtb::get_chosen_bootargs() == Some("cost") {
        let tag = Bus::builder(port::Memory::new()).build()?;
        // SAFETY: no device is involved.
        unsafe { DMA.install(&tag, DmaConstraints::new(u64::MAX)) }?;
        return cost::compare();
    }

    // QEMU's devices snoop the caches and see all memory. The bus claims neither, so every buffer bounces.
    let bus = Bus::builder(port::Memory::new());
    let tag = bus.noncoherent().confidential().build()?;
    let kernel = Kernel::builder(port::Scheduler).build()?;
    kthread::conformance::run(&kernel)?;
    println!("conformance: the host passes");
    busdma::port::conformance::run_with_threads(&tag, &kernel)?;
    println!("conformance: the platform passes");

    // SAFETY: the drivers free their memory only once their devices have finished.
    unsafe { DMA.install(&tag, DmaConstraints::new(u64::MAX)) }?;
    <Virtio as busdma_adapters::virtio::Slot>::adapter().install(&tag, 16, 64 << 10)?;
    // SAFETY: the tag is the bus's.
    let disk = |slot| unsafe { Function::take(slot, &tag) };

    // These two slots share an interrupt line.
    disks::busdma_nvme(disk(4)?, disk(8)?, &kernel)?;
    println!("bounced bytes: {}", tag.bus().counters().bounced_bytes);
    println!("interrupts claimed: {}", INTERRUPTS[1].load(Relaxed));
    println!("interrupts disclaimed: {}", INTERRUPTS[0].load(Relaxed));
    disks::virtio_drivers(&*disk(5)?)?;
    disks::nvme_driver(disk(6)?)?;
    priority::contend()
}

fn count_interrupt(claimed: bool) -> bool {
    INTERRUPTS[usize::from(claimed)].fetch_add(1, Relaxed);
    claimed
}

/// The bytes of DMA memory that ArceOS has given out.
fn dma_memory() -> usize {
    let usages = ax_alloc::global_allocator().usages();
    usages.get(ax_alloc::UsageKind::Dma)
}
