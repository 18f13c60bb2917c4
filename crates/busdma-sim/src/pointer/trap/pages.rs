//! Address space that faults.

use std::{io, ptr::NonNull};

use memmap2::{MmapOptions, MmapRaw};

pub(super) const PAGE: usize = 4096;

pub(super) struct Pages(MmapRaw);

impl Pages {
    /// The first `open` bytes can be read, written and run, and the rest are inaccessible.
    pub(super) fn new(len: usize, open: usize) -> io::Result<Self> {
        let len = (len.checked_next_multiple_of(PAGE)).ok_or(io::ErrorKind::OutOfMemory)?;
        let pages = MmapRaw::from(MmapOptions::new().len(len).no_reserve_swap().map_anon()?);
        let all = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
        for (len, protection) in [(len, libc::PROT_NONE), (open, all)] {
            // SAFETY: the pages are ours, and there is no reference to them.
            if unsafe { libc::mprotect(pages.as_mut_ptr().cast(), len, protection) } != 0 {
                return Err(io::Error::last_os_error());
            }
        }
        Ok(Self(pages))
    }

    pub(super) fn start(&self) -> NonNull<u8> {
        NonNull::new(self.0.as_mut_ptr()).expect("nothing is mapped at 0")
    }

    pub(super) fn contains(&self, address: u64) -> bool {
        (address as usize).wrapping_sub(self.0.as_ptr().addr()) < self.0.len()
    }
}
