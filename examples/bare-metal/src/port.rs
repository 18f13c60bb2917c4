//! The whole port: kthread's `Host` on the scheduler, and busdma's `Platform` on the memory map.

use core::{ptr::NonNull, time::Duration};

use busdma::{
    Bus, PhysAddr, Tag,
    port::{LinearPlatform, Region},
};
use kthread::{Host, Kernel, Start, Task};

use crate::machine::{block::Block, cpu, map, scheduler};

const SMALLEST_STACK: usize = 64 << 10;
/// Far fewer than the disk's queue could use, so that loads defer.
const BOUNCE_PAGES: usize = 16;

pub struct Scheduler;

// SAFETY: each live thread has a task of its own in a static table, a stack is freed only after its
// thread has ended, and nothing unwinds.
unsafe impl Host for Scheduler {
    fn spawn(&self, start: Start) -> Result<(), kthread::Error> {
        if start.cpu().is_some_and(|cpu| cpu != 0) {
            return Err(kthread::Error::Invalid("there is only CPU 0"));
        }
        let stack_size = start.stack_size().unwrap_or(0).max(SMALLEST_STACK);
        let spawned = scheduler::spawn(start, stack_size);
        spawned.then_some(()).ok_or(kthread::Error::NoMemory)
    }

    fn current(&self) -> NonNull<Task> {
        scheduler::current_task()
    }

    fn park(&self, deadline: Option<Duration>) {
        scheduler::park(deadline.unwrap_or(Duration::MAX));
    }

    unsafe fn unpark(&self, task: NonNull<Task>) {
        // SAFETY: it came from `current`.
        scheduler::unpark(unsafe { task.as_ref() }.id());
    }

    fn now(&self) -> Duration {
        cpu::now()
    }

    fn mask_interrupts(&self) -> usize {
        cpu::mask_interrupts()
    }

    unsafe fn restore_interrupts(&self, saved: usize) {
        // SAFETY: `saved` is from the latest masking in force, as required, so only that section ends.
        unsafe { cpu::restore_interrupts(saved) }
    }
}

/// The parent tag of the PCIe devices.
///
/// QEMU's devices snoop the caches and reach all memory. The tag claims neither, as on a cheap board.
///
/// # Safety
///
/// It is called once.
pub unsafe fn pci_tag(kernel: &Kernel) -> Result<Tag, busdma::Error> {
    let region = |it: Block| Region::new(it.pointer(), PhysAddr(it.physical), it.size);
    let platform =
        LinearPlatform::builder(cpu::cache(), cpu::mask_interrupts, cpu::restore_interrupts)
            .ram(region(map::HEAP))
            .ram(region(map::IMAGE))
            .dma_memory(region(map::CACHED_DMA))
            .dma_memory(region(map::UNCACHED_DMA).coherent());
    // SAFETY: the blocks are mapped for good, and only this one platform uses the two for DMA.
    let bus = Bus::builder(unsafe { platform.build() }?)
        .noncoherent()
        .bounce_pages(BOUNCE_PAGES)
        .callback_thread(kernel);
    Tag::builder(&bus.build()?).address_bits(32).build()
}
