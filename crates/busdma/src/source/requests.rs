//! The I/O requests of a kernel's upper layers.

use core::mem;

use super::{Fragment, Source, compose::clip};
use crate::{Error, PhysAddr, port::AddressSpace, support::within};

/// A list of buffers, of which only the first `residual` bytes count.
#[doc(alias("uio", "bus_dmamap_load_uio"))]
#[derive(Clone, Copy, Debug)]
pub struct IoVector<'a> {
    buffers: &'a [*mut [u8]],
    residual: usize,
    space: Option<AddressSpace>,
}

impl<'a> IoVector<'a> {
    /// Buffers in the kernel's address space. If they have fewer than `residual` bytes, all count.
    pub fn new(buffers: &'a [*mut [u8]], residual: usize) -> Self {
        Self {
            buffers,
            residual,
            space: None,
        }
    }

    /// The buffers' addresses belong to `space`, where they are wired.
    #[doc(alias = "UIO_USERSPACE")]
    #[must_use]
    pub fn in_space(mut self, space: AddressSpace) -> Self {
        self.space = Some(space);
        self
    }
}

impl Source for IoVector<'_> {
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        let all = self.buffers.iter().map(|&buffer| match self.space {
            Some(space) => Fragment::in_space(space, buffer.addr(), buffer.len()),
            None => mapped(buffer),
        });
        clip(all, 0, self.residual)
    }
}

/// Bytes in a list of physical pages that need not be mapped anywhere.
#[derive(Clone, Copy, Debug)]
pub struct Pages<'a> {
    pages: &'a [PhysAddr],
    page_size: usize,
    /// Within the first page.
    offset: usize,
    len: usize,
}

impl<'a> Pages<'a> {
    /// `len` bytes, starting `offset` bytes into `pages`.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`] if the pages are too few.
    pub fn new(
        pages: &'a [PhysAddr],
        page_size: usize,
        offset: usize,
        len: usize,
    ) -> Result<Self, Error> {
        let available = pages.len().saturating_mul(page_size);
        within(offset..offset.saturating_add(len), available)?;
        let skipped = offset.checked_div(page_size).unwrap_or(0);
        Ok(Self {
            pages: &pages[skipped..],
            page_size,
            offset: offset - skipped * page_size,
            len,
        })
    }

    #[inline]
    fn list(self) -> impl Iterator<Item = Fragment> {
        let (mut skip, mut left) = (self.offset, self.len);
        self.pages.iter().map_while(move |&page| {
            let len = left.min(self.page_size - skip);
            let start = page.offset(mem::take(&mut skip));
            left -= len;
            (len != 0).then_some(Fragment::physical(start, len))
        })
    }
}

impl Source for Pages<'_> {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        self.list()
    }
}

/// The data of a disk request.
#[doc(alias("bio", "bus_dmamap_load_bio"))]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum BlockRequest<'a> {
    /// A buffer in the kernel's address space.
    Mapped(*mut [u8]),
    /// Bare pages.
    #[doc(alias = "BIO_UNMAPPED")]
    Unmapped(Pages<'a>),
}

impl Source for BlockRequest<'_> {
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        CcbData::Block(*self).list()
    }
}

/// The data of a CAM control block, in any of its five forms.
#[doc(alias("ccb", "bus_dmamap_load_ccb"))]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum CcbData<'a> {
    /// A buffer in the kernel's address space.
    #[doc(alias = "CAM_DATA_VADDR")]
    Virtual(*mut [u8]),
    /// A physical address and a length.
    #[doc(alias = "CAM_DATA_PADDR")]
    Physical(PhysAddr, usize),
    /// A list of buffers.
    #[doc(alias = "CAM_DATA_SG")]
    VirtualList(&'a [*mut [u8]]),
    /// A list of physical addresses and lengths.
    #[doc(alias = "CAM_DATA_SG_PADDR")]
    PhysicalList(&'a [(PhysAddr, usize)]),
    /// A disk request.
    #[doc(alias = "CAM_DATA_BIO")]
    Block(BlockRequest<'a>),
}

impl CcbData<'_> {
    fn list(self) -> impl Iterator<Item = Fragment> {
        // Each form fills one of these, and the others stay empty.
        let (mut single, mut buffers, mut ranges, mut pages) = (None, &[][..], &[][..], None);
        match self {
            Self::Virtual(buffer) | Self::Block(BlockRequest::Mapped(buffer)) => {
                single = Some(mapped(buffer));
            }
            Self::Physical(start, len) => single = Some(Fragment::physical(start, len)),
            Self::VirtualList(list) => buffers = list,
            Self::PhysicalList(list) => ranges = list,
            Self::Block(BlockRequest::Unmapped(list)) => pages = Some(list),
        }
        (single.into_iter())
            .chain(buffers.iter().copied().map(mapped))
            .chain(
                ranges
                    .iter()
                    .map(|range| Fragment::physical(range.0, range.1)),
            )
            .chain(pages.into_iter().flat_map(Pages::list))
    }
}

impl Source for CcbData<'_> {
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        self.list()
    }
}

fn mapped(buffer: *mut [u8]) -> Fragment {
    Fragment::new(buffer.cast(), buffer.len())
}
