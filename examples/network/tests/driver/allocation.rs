//! The driver under a counting allocator. The simulator allocates as it likes, so it is not used here.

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
use busdma_device::{
    Device, DeviceError, InterruptHandler, InterruptKind, Mmio, Ownership, Registers, Width,
};
use busdma_e1000::E1000;
use kthread::Kernel;

use crate::{
    echo,
    loopback::{self, Loopback, Ram},
    packet,
};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it passes each call to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's own promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's own promise.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A card for which bus addresses are pointers.
struct Direct(Mutex<Loopback>);

impl Ram for Direct {
    fn fetch(&self, address: u64, bytes: &mut [u8]) {
        let from = ptr::with_exposed_provenance(address as usize);
        // SAFETY: the driver has loaded these bytes for the card.
        unsafe { ptr::copy(from, bytes.as_mut_ptr(), bytes.len()) }
    }

    fn store(&self, address: u64, bytes: &[u8]) {
        let to = ptr::with_exposed_provenance_mut(address as usize);
        // SAFETY: as in `fetch`.
        unsafe { ptr::copy(bytes.as_ptr(), to, bytes.len()) }
    }
}

impl Registers for Direct {
    fn size(&self) -> usize {
        loopback::SIZE
    }

    fn read(&self, offset: usize, _: Width) -> u64 {
        self.0.lock().unwrap().get(offset).into()
    }

    unsafe fn write(&self, offset: usize, _: Width, value: u64) {
        self.0.lock().unwrap().set(offset, value as u32, self);
    }
}

struct Plugged(Tag, Ownership);

// SAFETY: the registers reach memory by the addresses of the tag's platform.
unsafe impl Device for Plugged {
    fn dma_tag(&self) -> &Tag {
        &self.0
    }

    fn ownership(&self) -> &Ownership {
        &self.1
    }

    fn registers(&self, _: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        Ok(Arc::new(Direct(Mutex::new(Loopback::new()))))
    }

    fn configuration(&self) -> Result<Arc<dyn Registers>, DeviceError> {
        static ID: u32 = 0x100e_8086_u32.to_le();
        // SAFETY: it lives for ever, and the driver only reads it.
        Ok(Arc::new(unsafe { Mmio::new(NonNull::from(&ID).cast(), 4) }))
    }

    fn attach_interrupt(&self, _: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        Ok(InterruptKind::Line)
    }
}

#[test]
fn no_frame_allocates_from_the_first_on() {
    #[derive(Clone)]
    #[repr(align(4096))]
    struct Page(#[expect(dead_code, reason = "it is only room")] [u8; 4096]);
    let mut pages = vec![Page([0; 4096]); 256];
    let payload: Arc<[u8]> = b"tail"[..].into();
    let region = |start: NonNull<u8>, len| {
        Region::new(
            start,
            PhysAddr(start.as_ptr().expose_provenance() as u64),
            len,
        )
    };
    // SAFETY: the pages and the payload outlive the bus, and there are no interrupts.
    let platform = unsafe {
        LinearPlatform::builder(Cache::none(), || 0, drop)
            .dma_memory(region(NonNull::from(&mut pages[..]).cast(), 256 << 12))
            .ram(region(NonNull::from(&*payload).cast(), payload.len()))
            .build()
    };
    let tag = Bus::builder(platform.unwrap()).build().unwrap();
    let (device, kernel) = (Arc::new(Plugged(tag, Ownership::new())), Kernel::new());
    let mut card = E1000::attach(device, &kernel).unwrap();

    assert_ne!(ALLOCATIONS.replace(0), 0);
    for number in 0..1000 {
        assert_eq!(echo(&mut card, number as u8, 60 + number), 60 + number);
        let head = packet(&mut card, b"head");
        card.send(head, Some(payload.clone())).unwrap();
        assert_eq!(*card.take_frame().unwrap(), *b"headtail");
    }
    assert_eq!(ALLOCATIONS.get(), 0);
}
