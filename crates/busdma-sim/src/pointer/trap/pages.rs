//! Address space that faults.

use std::{
    io,
    ptr::{self, NonNull},
};

pub(super) const PAGE: usize = 4096;

pub(super) struct Pages {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it only owns a range of addresses.
unsafe impl Send for Pages {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pages {}

impl Pages {
    pub(super) fn inaccessible(len: usize) -> io::Result<Self> {
        let len = (len.checked_next_multiple_of(PAGE)).ok_or(io::ErrorKind::OutOfMemory)?;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the kernel chooses addresses that are free.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, libc::PROT_NONE, flags, -1, 0) };
        match NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED) {
            Some(start) => Ok(Self { start, len }),
            None => Err(io::Error::last_os_error()),
        }
    }

    /// Lets the first page be read, written and run.
    pub(super) fn open_first(&self) -> io::Result<()> {
        let all = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
        // SAFETY: the page is ours.
        match unsafe { libc::mprotect(self.start.as_ptr().cast(), PAGE, all) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub(super) fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub(super) fn contains(&self, address: u64) -> bool {
        (address as usize).wrapping_sub(self.start.addr().get()) < self.len
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: the pages are ours.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
