//! Memory that stays mapped.

use std::{
    fmt, iter,
    ops::{Deref, DerefMut},
    slice,
    sync::Arc,
};

use busdma::{
    Buffer, BufferMut, BusAddr, Direction, Error, Tag,
    raw::RawMap,
    source::{Fragment, Source},
};
use parking_lot::Mutex;

use crate::{
    container::Container,
    pages::{HUGE_PAGE, Pages},
};

/// Bytes that stay pinned and mapped for one device, so that loading them makes no system call.
///
/// The IOMMU lets that device read and write them at any time, whatever a load's direction. On
/// another device they load like any other buffer. A forked child does not have them.
/// See [`PciDevice::register`](crate::PciDevice::register).
pub struct Registered {
    /// No other part of the registration overlaps this one, and all lie within its pages.
    registration: Arc<Registration>,
    offset: usize,
    len: usize,
}

struct Registration {
    container: Container,
    address: BusAddr,
    /// The lock only makes it `Sync`.
    map: Mutex<RawMap>,
    pages: Pages,
}

impl Registered {
    /// `parent` is the tag of `container`'s bus.
    pub(crate) fn new(
        container: &Container,
        parent: &Tag,
        len: usize,
        address_bits: u32,
    ) -> Result<Self, Error> {
        if len == 0 {
            return Err(Error::InvalidArgument {
                name: "len",
                value: 0,
                expected: "at least 1",
            });
        }
        let pages = Pages::allocate(len, 1)?;
        let size = pages.len();
        // The IOMMU uses a huge page only if the bus address is aligned too.
        let alignment = if size >= HUGE_PAGE { HUGE_PAGE } else { 1 };
        let tag = Tag::builder(parent)
            .address_bits(address_bits)
            .alignment(alignment as u64);
        let map = RawMap::new(&tag.max_size(size).max_segments(1).build()?)?;
        let source = Fragment::new(pages.start().as_ptr(), size);
        // SAFETY: the pages are writable, and the registration unloads them before it frees them.
        let address = unsafe { map.load(source, Direction::Bidirectional) }?[0].addr;
        // SAFETY: aligned whole pages are mapped in place, and the registration removes the entry first.
        unsafe { container.add_resident(pages.address(), size, address) };
        let registration = Arc::new(Registration {
            container: container.clone(),
            address,
            map: Mutex::new(map),
            pages,
        });
        Ok(Self {
            registration,
            offset: 0,
            len,
        })
    }

    /// Where the device finds the first byte.
    pub fn bus_address(&self) -> BusAddr {
        self.registration.address.offset(self.offset)
    }

    /// Cuts it into buffers of `size` bytes, and a shorter last one if need be. They share one mapping,
    /// which lasts until all have been dropped. A `size` of 0 leaves it in one piece.
    pub fn into_chunks(self, size: usize) -> impl ExactSizeIterator<Item = Self> {
        let size = if size == 0 { self.len } else { size };
        (0..self.len).step_by(size).map(move |start| Self {
            registration: self.registration.clone(),
            offset: self.offset + start,
            len: size.min(self.len - start),
        })
    }

    fn start(&self) -> *mut u8 {
        self.registration
            .pages
            .start()
            .as_ptr()
            .wrapping_add(self.offset)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.container.remove_resident(self.pages.address());
        // SAFETY: every part has been dropped, so no transfer has one.
        unsafe { self.map.get_mut().unload() };
    }
}

impl Deref for Registered {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the part is initialised and ours. A driver may aim the device at it only while a
        // transfer owns this value.
        unsafe { slice::from_raw_parts(self.start(), self.len) }
    }
}

impl DerefMut for Registered {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { slice::from_raw_parts_mut(self.start(), self.len) }
    }
}

impl Source for Registered {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        iter::once(Fragment::new(self.start(), self.len))
    }
}

// SAFETY: the part is ours alone, and we keep its pages in place.
unsafe impl Buffer for Registered {}
// SAFETY: as above, and it is plain, writable bytes.
unsafe impl BufferMut for Registered {}

impl fmt::Debug for Registered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registered")
            .field("bus_address", &self.bus_address())
            .field("len", &self.len)
            .finish()
    }
}
