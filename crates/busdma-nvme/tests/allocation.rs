//! The driver when the heap runs out. The simulator allocates as it likes, so it is not used here.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    ptr::{self, NonNull},
    sync::{Arc, Mutex},
};

use busdma::{
    Bus, PhysAddr, Tag,
    port::{Cache, LinearPlatform, Region},
};
use busdma_device::{Device, DeviceError, Ownership, Registers, Width};
use busdma_nvme::{Error, Nvme, Options};
use kthread::Kernel;

thread_local! {
    /// Counts this thread's allocations down to the one that fails.
    static COUNTDOWN: Cell<isize> = const { Cell::new(-1) };
    static LIVE: Cell<isize> = const { Cell::new(0) };
}

struct FailsOnce;

// SAFETY: it passes each call to the system's allocator, or reports failure.
unsafe impl GlobalAlloc for FailsOnce {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if COUNTDOWN.replace(COUNTDOWN.get() - 1) == 0 {
            return ptr::null_mut();
        }
        LIVE.set(LIVE.get() + 1);
        // SAFETY: the caller's own promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get() - 1);
        // SAFETY: the caller's own promise.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: FailsOnce = FailsOnce;

/// The registers of a controller that says yes to every admin command, by double words.
#[derive(Default)]
struct Agreeable(Mutex<[u32; 14]>);

impl Registers for Agreeable {
    fn size(&self) -> usize {
        0x2000
    }

    fn read(&self, offset: usize, _: Width) -> u64 {
        let configuration = u64::from(self.0.lock().unwrap()[5]);
        match offset {
            0x00 => 63,
            0x04 => 1 << 5,
            0x14 => configuration,
            // Ready if it is enabled, and shut down if it was asked to be.
            _ => configuration & 1 | (configuration >> 14 & 1) << 3,
        }
    }

    unsafe fn write(&self, offset: usize, _: Width, value: u64) {
        let mut registers = self.0.lock().unwrap();
        if let Some(register) = registers.get_mut(offset / 4) {
            *register = value as u32;
        } else if offset == 0x1000 {
            let at = |words: &[u32]| {
                let address = u64::from(words[1]) << 32 | u64::from(words[0]);
                ptr::with_exposed_provenance_mut::<u32>(address as usize)
            };
            let slot = (value as usize + 63) % 64;
            // SAFETY: bus addresses are pointers here, and these are the driver's rings and page.
            unsafe {
                let command = at(&registers[10..]).cast::<[u32; 16]>().add(slot).read();
                if command[..2] == [command[0] & !0xff | 0x06, 1] {
                    // A namespace of 8 blocks of 512 bytes.
                    at(&command[6..]).write(8);
                    at(&command[6..]).add(32).write(9 << 16);
                }
                let completion = at(&registers[12..]).add(4 * slot + 3);
                completion.write(!completion.read() & 1 << 16 | command[0] >> 16);
            }
        }
    }
}

struct Card(Tag, Ownership, Arc<Agreeable>);

// SAFETY: the registers reach memory by the addresses of the tag's platform.
unsafe impl Device for Card {
    fn dma_tag(&self) -> &Tag {
        &self.0
    }

    fn ownership(&self) -> &Ownership {
        &self.1
    }

    fn registers(&self, _: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        Ok(self.2.clone())
    }
}

/// Returns the outcome, and whether the allocation was reached.
fn attach_without_allocation(nth: isize) -> (Result<(), Error>, bool) {
    #[derive(Clone)]
    #[repr(align(4096))]
    struct Page(#[expect(dead_code, reason = "it is only room")] [u8; 4096]);
    let mut pages = vec![Page([0; 4096]); 16];
    let memory = NonNull::from(&mut pages[..]).cast::<u8>();
    let region = Region::new(
        memory,
        PhysAddr(memory.as_ptr().expose_provenance() as u64),
        16 << 12,
    );
    // SAFETY: the pages outlive the bus, and there are no interrupts.
    let platform = unsafe {
        LinearPlatform::builder(Cache::none(), || 0, drop)
            .dma_memory(region)
            .build()
    };
    let (tag, kernel) = (Bus::builder(platform.unwrap()).build(), Kernel::new());
    let card = Arc::new(Card(tag.unwrap(), Ownership::new(), Arc::default()));

    COUNTDOWN.set(nth);
    let disk = Nvme::<Vec<u8>>::attach(card.clone(), &kernel, Options::new().depth(3));
    let outcome = disk.and_then(|disk| disk.shut_down());
    let reached = COUNTDOWN.replace(-1) < 0;
    assert_eq!(card.2.read32(0x14) & 1, 0, "it is left running");
    (outcome, reached)
}

#[test]
fn each_failed_heap_allocation_is_an_error_and_leaks_nothing() {
    // This also lets the standard library make what it keeps for good.
    assert_eq!(attach_without_allocation(isize::MAX), (Ok(()), false));
    let mut failures = 0;
    for nth in 0.. {
        let before = LIVE.get();
        let (outcome, reached) = attach_without_allocation(nth);
        assert_eq!(LIVE.get(), before, "a leak without allocation {nth}");
        match outcome {
            Ok(()) if !reached => return assert!(failures > 20, "only {failures} failed"),
            // The bus can do without some.
            Ok(()) => continue,
            Err(Error::NoMemory | Error::Thread(kthread::Error::NoMemory)) => {}
            Err(Error::Dma(busdma::Error::OutOfMemory { .. })) => {}
            other => panic!("{other:?} without allocation {nth}"),
        }
        failures += 1;
    }
}
