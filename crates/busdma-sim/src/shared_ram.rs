//! The machine's memory as a file, which devices in another process map.

use std::{fs::File, io};

use memmap2::MmapRaw;

use crate::layout::{BAND, HIGH_MEMORY};

/// A PC's RAM stops here, and goes on at 4 GiB.
const LOW_SIZE: u64 = 2 << 30;

pub(crate) struct SharedRam(MmapRaw);

impl SharedRam {
    pub(crate) fn new(file: &File, page_size: u64) -> io::Result<Self> {
        file.set_len(LOW_SIZE + BAND * page_size)?;
        MmapRaw::map_raw(file).map(Self)
    }

    /// Where `len` bytes at a physical address are mapped. The other process may write them at any time.
    pub(crate) fn pointer(&self, address: u64, len: usize) -> Option<*mut u8> {
        let (offset, end) = match address.checked_sub(HIGH_MEMORY) {
            Some(above) => (LOW_SIZE + above, self.0.len() as u64),
            None => (address, LOW_SIZE),
        };
        (offset.checked_add(len as u64)? <= end)
            .then(|| self.0.as_mut_ptr().wrapping_add(offset as usize))
    }
}
