//! W1 and W5 through `dma-api`, on the same machine.
//!
//! That crate leaves translation and bounce space to its port. This port is as small as one can be:
//! a buffer must lie in one run, and bounce pages come from a stack under the machine's lock.

use std::{alloc::Layout, cell::UnsafeCell, hint::black_box, num::NonZeroUsize, ptr::NonNull};

use busdma::port::Platform;
use busdma_bench::machine::PAGE;
use dma_api::{
    DeviceDma, DmaAllocHandle, DmaCoherency, DmaConstraints, DmaDeviceInfo, DmaDirection,
    DmaDomainId, DmaError, DmaMapHandle, DmaOp,
};

use crate::{
    platform::{Scattered, pages, untouched},
    workloads::PACKET,
};

type BouncePage = (NonNull<u8>, u64);

struct Port {
    machine: Scattered,
    free: UnsafeCell<Vec<BouncePage>>,
}

// SAFETY: `free` is only used under the machine's lock, and its pages belong to no thread.
unsafe impl Send for Port {}
// SAFETY: as for `Send`.
unsafe impl Sync for Port {}

impl Port {
    fn with_free<T>(&self, work: impl FnOnce(&mut Vec<BouncePage>) -> T) -> T {
        let saved = self.machine.lock();
        // SAFETY: the lock is held, until the unlock.
        unsafe {
            let result = work(&mut *self.free.get());
            self.machine.unlock(saved);
            result
        }
    }
}

impl DmaOp for Port {
    fn page_size(&self) -> usize {
        PAGE
    }

    unsafe fn alloc_contiguous(&self, _: DmaConstraints, _: Layout) -> Option<DmaAllocHandle> {
        None
    }

    unsafe fn dealloc_contiguous(&self, _: DmaAllocHandle) {}

    unsafe fn alloc_coherent(&self, _: DmaConstraints, _: Layout) -> Option<DmaAllocHandle> {
        None
    }

    unsafe fn dealloc_coherent(&self, _: DmaAllocHandle) -> Result<(), DmaError> {
        Ok(())
    }

    unsafe fn map_streaming(
        &self,
        limits: DmaConstraints,
        buffer: NonNull<u8>,
        size: NonZeroUsize,
        _: DmaDirection,
    ) -> Result<DmaMapHandle, DmaError> {
        let layout = Layout::from_size_align(size.get(), limits.align)?;
        let run = self.machine.translate(buffer.as_ptr(), size.get());
        let run = run
            .filter(|run| run.len >= size)
            .ok_or(DmaError::NoMemory)?;
        let (bounce, address) = if run.start.offset(size.get() - 1).0 <= limits.addr_mask {
            (None, run.start.0)
        } else {
            let (page, address) = self.with_free(Vec::pop).ok_or(DmaError::NoMemory)?;
            (Some(page), address)
        };
        // SAFETY: the buffer lies within a page, so a bounce page holds it.
        Ok(unsafe { DmaMapHandle::new(buffer, address.into(), layout, bounce) })
    }

    unsafe fn unmap_streaming(&self, handle: DmaMapHandle) {
        if let Some(page) = handle.bounce_ptr() {
            self.with_free(|free| free.push((page, handle.dma_addr().as_u64())));
        }
    }
}

#[inline(never)]
fn cycles(device: &DeviceDma, buffer: &mut [u8], count: usize) {
    for _ in 0..count {
        let buffer = black_box(&mut *buffer);
        let Ok(map) = device.map_streaming_slice_for_device(buffer, 1, DmaDirection::ToDevice)
        else {
            panic!("the load failed")
        };
        black_box(map.dma_addr());
        map.complete_for_cpu(0..map.bytes_len());
    }
}

pub(crate) fn run(name: &str, count: usize) -> Option<()> {
    let reach = match name {
        "W1" => u64::MAX,
        "W5" => u32::MAX.into(),
        _ => return None,
    };
    let memory = pages(1);
    let port = Box::leak(Box::new(Port {
        machine: Scattered::new(memory),
        free: vec![(untouched(PAGE), 1 << 20)].into(),
    }));
    let limits = DmaConstraints::new(reach);
    let info = DmaDeviceInfo::new(DmaDomainId::Direct, DmaCoherency::Coherent, limits);
    let device = black_box(DeviceDma::new(info, port));
    cycles(&device, &mut memory[..PACKET], count);
    Some(())
}
