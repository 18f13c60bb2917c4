//! Owned ranges of the address space.

use std::{
    fs::File,
    io, mem,
    os::fd::AsRawFd,
    ptr::{self, NonNull},
};

use busdma::{PhysAddr, port::Region};

pub(crate) const HUGE_PAGE: usize = 2 << 20;

pub(crate) fn page_size() -> usize {
    // SAFETY: the call only reports.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// A file, and an offset in it.
type Place<'a> = (&'a File, u64);

/// Maps a part of a file, or else zeros.
///
/// # Safety
///
/// If `flags` fix the address, nothing needs what is there.
unsafe fn map_at(
    start: *mut u8,
    len: usize,
    flags: i32,
    place: Option<Place<'_>>,
) -> io::Result<NonNull<u8>> {
    let (kind, descriptor, offset) = match place {
        Some((file, offset)) => (libc::MAP_SHARED, file.as_raw_fd(), offset),
        None => (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0),
    };
    let offset = offset.try_into().map_err(io::Error::other)?;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: only a fixed address replaces a mapping, and this function requires that nothing needs it.
    let start = unsafe { libc::mmap(start.cast(), len, access, flags | kind, descriptor, offset) };
    let start = NonNull::new(start).filter(|start| start.as_ptr() != libc::MAP_FAILED);
    Ok(start.ok_or_else(io::Error::last_os_error)?.cast())
}

/// Whole pages, which are unmapped on drop.
#[derive(Debug)]
pub(crate) struct Pages {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it gives only a raw pointer to the memory.
unsafe impl Send for Pages {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pages {}

impl Pages {
    /// At least `bytes` zeros. 2 MiB or more come from the reserved huge pages if there are enough,
    /// and otherwise are laid out for transparent ones. A child process does not get them.
    pub(crate) fn allocate(bytes: usize, alignment: usize) -> Result<Self, busdma::Error> {
        let huge = bytes >= HUGE_PAGE;
        let reserved = || {
            let len = bytes
                .checked_next_multiple_of(HUGE_PAGE)
                .filter(|_| huge && alignment <= HUGE_PAGE)?;
            Self::map(len, libc::MAP_HUGETLB | libc::MAP_HUGE_2MB, None).ok()
        };
        let ordinary = || {
            let page = page_size();
            let alignment = alignment.max(if huge { HUGE_PAGE } else { page });
            let len = bytes.checked_next_multiple_of(page)?;
            let mut padded = Self::map(len.checked_add(alignment - page)?, 0, None).ok()?;
            drop(padded.take_front(padded.start.addr().get().wrapping_neg() % alignment));
            let pages = padded.take_front(len);
            if huge {
                // SAFETY: the advice changes no byte.
                unsafe { libc::madvise(pages.start.as_ptr().cast(), len, libc::MADV_HUGEPAGE) };
            }
            Some(pages)
        };
        let pages = reserved().or_else(ordinary);
        let pages = pages.ok_or(busdma::Error::OutOfMemory { bytes })?;
        // A `fork` must copy pinned pages at once, and fails if it lacks the huge pages for that.
        // SAFETY: the advice changes no byte.
        unsafe { libc::madvise(pages.start.as_ptr().cast(), pages.len, libc::MADV_DONTFORK) };
        Ok(pages)
    }

    pub(crate) fn of_file(place: Place<'_>, len: usize) -> io::Result<Self> {
        Self::map(len, 0, Some(place))
    }

    /// Puts a part of a file at these addresses, or else zeros, in one step.
    pub(crate) fn replace(&self, place: Option<Place<'_>>) -> io::Result<()> {
        let flags = libc::MAP_FIXED | libc::MAP_NORESERVE;
        // SAFETY: the pages are ours, and others have only raw pointers to them.
        unsafe { map_at(self.start.as_ptr(), self.len, flags, place) }.map(drop)
    }

    fn map(len: usize, flags: i32, place: Option<Place<'_>>) -> io::Result<Self> {
        // SAFETY: the kernel picks addresses that nothing uses.
        let start = unsafe { map_at(ptr::null_mut(), len, flags, place) }?;
        Ok(Self { start, len })
    }

    fn take_front(&mut self, len: usize) -> Self {
        let front = Self {
            start: self.start,
            len,
        };
        self.len = self.len.checked_sub(len).expect("the front is a part");
        // SAFETY: it stays within the mapping.
        self.start = unsafe { self.start.add(len) };
        front
    }

    pub(crate) fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub(crate) fn address(&self) -> PhysAddr {
        PhysAddr(self.start.as_ptr().expose_provenance() as u64)
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn into_region(self) -> Region {
        let pages = mem::ManuallyDrop::new(self);
        Region::new(pages.start, pages.address(), pages.len)
    }

    /// # Safety
    ///
    /// `region` came from `into_region`.
    pub(crate) unsafe fn from_region(region: Region) -> Self {
        Self {
            start: region.pointer(),
            len: region.size(),
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if self.len != 0 {
            // SAFETY: the pages are ours.
            unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allocations_are_aligned_whole_and_zero() {
        for (bytes, asked, given) in [
            (1, 1, page_size()),
            (5000, 1 << 20, 1 << 20),
            (3 << 20, 1, HUGE_PAGE),
        ] {
            let pages = Pages::allocate(bytes, asked).unwrap();
            assert_eq!(pages.address().0 % given as u64, 0);
            // SAFETY: the pages are readable.
            let contents = unsafe { std::slice::from_raw_parts(pages.start.as_ptr(), pages.len) };
            assert!(contents.len() >= bytes && contents.iter().all(|&byte| byte == 0));
        }
    }

    #[test]
    fn an_impossible_size_is_an_error() {
        let bytes = usize::MAX - 9;
        assert_eq!(
            Pages::allocate(bytes, 1).unwrap_err(),
            busdma::Error::OutOfMemory { bytes }
        );
    }
}
