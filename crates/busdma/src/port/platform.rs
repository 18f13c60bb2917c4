//! The machine-dependent part.

use alloc::sync::Arc;
use core::{num::NonZeroUsize, ptr::NonNull};

use super::memory::{MemoryRequest, Region};
use crate::base::{Error, PhysAddr};

/// Physically contiguous bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// With C's order of fields, a `translate` that is written in C needs no code to swap its two results.
#[repr(C)]
pub struct Run {
    /// The first byte.
    pub start: PhysAddr,
    /// The length in bytes.
    pub len: NonZeroUsize,
}

impl Run {
    /// A run of `len` bytes, or `None` if that is 0.
    pub fn new(start: PhysAddr, len: usize) -> Option<Self> {
        NonZeroUsize::new(len).map(|len| Self { start, len })
    }
}

/// Names an address space other than the kernel's. The platform decides what the number means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AddressSpace(pub usize);

/// What to do with cache lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CacheOp {
    /// Write dirty lines to memory.
    Clean,
    /// Discard the lines.
    Invalidate,
    /// Write dirty lines to memory, then discard the lines.
    CleanAndInvalidate,
}

/// A machine: how it translates addresses, allocates memory, maintains its caches and locks.
///
/// Loads, syncs and unloads may run in an interrupt handler, so every method but
/// [`allocate`](Self::allocate) and [`free`](Self::free) must work there.
///
/// # Safety
///
/// Devices are programmed with what this trait reports, and busdma's own state rests on its lock.
/// Each method must do what its documentation says.
pub unsafe trait Platform: Send + Sync + 'static {
    /// The size of a page: a power of two, and the IOMMU's granule if there is one.
    fn page_size(&self) -> usize;

    /// The longest cache line: a power of two, no more than a page.
    fn cache_line(&self) -> usize {
        64
    }

    /// Where the byte at `address` lies in physical memory, and how many bytes are contiguous from
    /// there. `None` if it is not memory that can be used for DMA.
    ///
    /// The run may be shorter or longer than `len`, which is what the caller still wants, and not 0. A long run
    /// saves calls. The offset within a page must be kept, and the answer must hold for as long as
    /// the memory stays allocated.
    fn translate(&self, address: *const u8, len: usize) -> Option<Run>;

    /// Like [`translate`](Self::translate), for wired memory of another address space.
    fn translate_in(&self, space: AddressSpace, address: usize, len: usize) -> Option<Run> {
        let _ = (space, address, len);
        None
    }

    /// A lasting pointer to the byte at `address`, good to the end of its page.
    ///
    /// Only needed to bounce bare pages and other address spaces' memory.
    fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
        let _ = address;
        None
    }

    /// Allocates physically contiguous memory that [`translate`](Self::translate) knows. If that
    /// fails, busdma frees bounce memory that is idle, and asks again.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`] or [`Error::Exhausted`] if the request cannot be met.
    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error>;

    /// Takes memory back.
    ///
    /// # Safety
    ///
    /// `region` came from this platform's [`allocate`](Self::allocate), and nothing uses it now.
    unsafe fn free(&self, region: Region);

    /// Applies `op` to every cache line that `run` touches, as far as the point where devices see it.
    ///
    /// It is never called for a coherent bus. A [`barrier`](Self::barrier) follows before anything
    /// relies on it.
    ///
    /// # Safety
    ///
    /// `run` is allocated memory. For [`CacheOp::Invalidate`], nobody needs what the CPU has written
    /// to those lines since they were last cleaned.
    unsafe fn maintain(&self, op: CacheOp, run: Run);

    /// Orders earlier memory accesses and cache maintenance against later ones, as devices see them.
    ///
    /// The default is [`barrier`](super::barrier()). An x86 port that uses `clflushopt`, `clwb` or
    /// write-combining memory overrides it.
    #[inline]
    fn barrier(&self) {
        super::barrier::barrier();
    }

    /// Takes the one lock that busdma uses, keeping out other CPUs and this CPU's interrupt handlers.
    ///
    /// It is a leaf lock, held briefly and never twice. The result goes to [`unlock`](Self::unlock);
    /// use it for the saved interrupt state.
    fn lock(&self) -> usize;

    /// Releases the lock.
    ///
    /// # Safety
    ///
    /// This thread holds the lock, and `saved` is what [`lock`](Self::lock) returned.
    unsafe fn unlock(&self, saved: usize);
}

/// Asks the platform for memory, and checks what it gives.
#[inline(never)]
pub(crate) fn allocate(
    platform: &dyn Platform,
    request: &MemoryRequest<'_>,
) -> Result<Region, Error> {
    let region = platform.allocate(request)?;
    if request.is_met_by(&region) {
        return Ok(region);
    }
    // SAFETY: it has just come from this platform, and nothing has seen it.
    unsafe { platform.free(region) };
    let bytes = request.size();
    Err(Error::OutOfMemory { bytes })
}

/// Runs `work` under the platform's lock.
pub(crate) fn locked<T>(platform: &dyn Platform, work: impl FnOnce() -> T) -> T {
    let saved = platform.lock();
    // SAFETY: this thread has just taken it.
    let _unlock = crate::support::OnDrop(|| unsafe { platform.unlock(saved) });
    work()
}

macro_rules! forward_platform {
    ($pointer:ty) => {
        // SAFETY: every call goes to one and the same `P`.
        unsafe impl<P: Platform + ?Sized> Platform for $pointer {
            fn page_size(&self) -> usize {
                P::page_size(self)
            }
            fn cache_line(&self) -> usize {
                P::cache_line(self)
            }
            #[inline]
            fn translate(&self, address: *const u8, len: usize) -> Option<Run> {
                P::translate(self, address, len)
            }
            fn translate_in(&self, space: AddressSpace, address: usize, len: usize) -> Option<Run> {
                P::translate_in(self, space, address, len)
            }
            fn to_virtual(&self, address: PhysAddr) -> Option<NonNull<u8>> {
                P::to_virtual(self, address)
            }
            fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
                P::allocate(self, request)
            }
            unsafe fn free(&self, region: Region) {
                // SAFETY: `P`'s method has this one's preconditions, and gets its arguments.
                unsafe { P::free(self, region) }
            }
            unsafe fn maintain(&self, op: CacheOp, run: Run) {
                // SAFETY: `P`'s method has this one's preconditions, and gets its arguments.
                unsafe { P::maintain(self, op, run) }
            }
            #[inline]
            fn barrier(&self) {
                P::barrier(self);
            }
            fn lock(&self) -> usize {
                P::lock(self)
            }
            unsafe fn unlock(&self, saved: usize) {
                // SAFETY: `P`'s method has this one's preconditions, and gets its arguments.
                unsafe { P::unlock(self, saved) }
            }
        }
    };
}

forward_platform!(&'static P);
forward_platform!(Arc<P>);
