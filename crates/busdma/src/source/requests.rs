//! The I/O requests of a kernel's upper layers.

use core::{iter, mem};

use super::fragment::{Fragment, source};
use crate::{
    base::{Error, PhysAddr},
    port::AddressSpace,
    support::within,
};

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

source!([] IoVector<'_>, |it| {
    let (space, mut left) = (it.space, it.residual);
    it.buffers.iter().map(move |&buffer| {
        let len = left.min(buffer.len());
        left -= len;
        match space {
            Some(space) => Fragment::in_space(space, buffer.addr(), len),
            None => Fragment::new(buffer.cast(), len),
        }
    })
});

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

    /// Removes the bytes in the first page, and returns them.
    #[inline]
    fn pop(&mut self) -> Option<Fragment> {
        let len = self.len.min(self.page_size - self.offset);
        let page = self.pages.split_off_first().filter(|_| len != 0)?;
        self.len -= len;
        let start = page.offset(mem::take(&mut self.offset));
        Some(Fragment::physical(start, len))
    }
}

source!([] Pages<'_>, |it| CcbData::Block(BlockRequest::Unmapped(*it)).list());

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

source!([] BlockRequest<'_>, |it| CcbData::Block(*it).list());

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
    fn list(mut self) -> impl Iterator<Item = Fragment> {
        iter::from_fn(move || self.pop())
    }

    /// Removes the first fragment, and returns it.
    #[inline]
    fn pop(&mut self) -> Option<Fragment> {
        let physical = |&(start, len): &_| Fragment::physical(start, len);
        let only = match self {
            Self::Block(BlockRequest::Unmapped(pages)) => return pages.pop(),
            Self::VirtualList(list) => return list.split_off_first().copied().map(mapped),
            Self::PhysicalList(list) => return list.split_off_first().map(physical),
            Self::Virtual(buffer) | Self::Block(BlockRequest::Mapped(buffer)) => mapped(*buffer),
            Self::Physical(start, len) => Fragment::physical(*start, *len),
        };
        *self = Self::VirtualList(&[]);
        Some(only)
    }
}

source!([] CcbData<'_>, |it| it.list());

fn mapped(buffer: *mut [u8]) -> Fragment {
    Fragment::new(buffer.cast(), buffer.len())
}
