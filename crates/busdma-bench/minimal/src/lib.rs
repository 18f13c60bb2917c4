//! A kernel with two entry points, one of which uses busdma. Each is linked alone, and never run.

#![no_std]

extern crate alloc;

use alloc::{vec, vec::Vec};
use core::ptr::NonNull;

use busdma::{
    Bus, Error, Map, PhysAddr, Tag, ToDevice,
    port::{CacheOp, MemoryRequest, Platform, Region, Run},
};

// The rest of the kernel, which the optimiser cannot see.
unsafe extern "C" {
    safe fn kernel_physical(address: *const u8) -> u64;
    safe fn kernel_allocate(size: usize, alignment: u64) -> *mut u8;
    safe fn kernel_free(pointer: *mut u8);
    safe fn kernel_lock() -> usize;
    safe fn kernel_unlock(saved: usize);
    safe fn kernel_transmit(address: u64, len: usize);
}

const PAGE: usize = 4096;

struct Kernel;

// SAFETY: it is never run.
unsafe impl Platform for Kernel {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn translate(&self, address: *const u8, _: usize) -> Option<Run> {
        Run::new(
            PhysAddr(kernel_physical(address)),
            PAGE - address.addr() % PAGE,
        )
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let bytes = request.size();
        let pointer = NonNull::new(kernel_allocate(bytes, request.alignment()));
        let pointer = pointer.ok_or(Error::OutOfMemory { bytes })?;
        Ok(Region::new(
            pointer,
            PhysAddr(kernel_physical(pointer.as_ptr())),
            bytes,
        ))
    }

    unsafe fn free(&self, region: Region) {
        kernel_free(region.pointer().as_ptr());
    }

    unsafe fn maintain(&self, _: CacheOp, _: Run) {}

    fn lock(&self) -> usize {
        kernel_lock()
    }

    unsafe fn unlock(&self, saved: usize) {
        kernel_unlock(saved);
    }
}

fn transmit(packet: Vec<u8>) -> Result<(), Error> {
    let root = Bus::builder(Kernel).build()?;
    let tag = Tag::builder(&root)
        .address_bits(32)
        .max_size(2048)
        .build()?;
    let transfer = Map::new(&tag)?.load(packet, ToDevice);
    let transfer = transfer.map_err(|rejected| rejected.error)?;
    for segment in transfer.segments() {
        kernel_transmit(segment.addr.0, segment.len);
    }
    drop(transfer.finish());
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn with_busdma(len: usize) -> bool {
    transmit(vec![0; len]).is_ok()
}

#[unsafe(no_mangle)]
extern "C" fn without_busdma(len: usize) -> bool {
    let packet = vec![0_u8; len];
    kernel_transmit(kernel_physical(packet.as_ptr()), packet.len());
    true
}

/// Only for the build that is measured. The others have the standard library's.
#[cfg(panic = "abort")]
mod runtime {
    use core::{
        alloc::{GlobalAlloc, Layout},
        panic::PanicInfo,
    };

    use super::{Kernel, kernel_allocate, kernel_free};

    #[global_allocator]
    static HEAP: Kernel = Kernel;

    // SAFETY: it is never run.
    unsafe impl GlobalAlloc for Kernel {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            kernel_allocate(layout.size(), layout.align() as u64)
        }

        unsafe fn dealloc(&self, pointer: *mut u8, _: Layout) {
            kernel_free(pointer);
        }
    }

    #[panic_handler]
    fn panic(_: &PanicInfo<'_>) -> ! {
        loop {
            core::hint::spin_loop();
        }
    }
}
