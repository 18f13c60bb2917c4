//! `<busdma/source.h>`: sources, as C lists them.

use core::{cell::Cell, ffi::c_int, iter, mem::MaybeUninit, ptr};

use busdma::{
    PhysAddr,
    port::AddressSpace,
    source::{Fragment, Source},
};

const BUSDMA_VIRTUAL: c_int = 1;
const BUSDMA_PHYSICAL: c_int = 2;
const BUSDMA_USER: c_int = 3;
const BUSDMA_CLUSTER: c_int = 5;
const BUSDMA_PAGE: c_int = 6;

/// Too long for any tag, so the load fails with EINVAL before it looks at an address.
const INVALID: Fragment = Fragment::physical(PhysAddr(0), usize::MAX);

/// `struct busdma_fragment`.
#[repr(C)]
struct Piece {
    address: u64,
    len: usize,
    /// The address space of `BUSDMA_USER`, or the page size of `BUSDMA_PAGE`.
    detail: MaybeUninit<usize>,
    kind: c_int,
}

/// The start of `struct busdma_batch`: some of a source's pieces, and a way to get the others.
///
/// # Invariants
///
/// Only C makes one. `first..end` are pieces that `fill` has listed, and `fill` suits the batch.
#[repr(C)]
pub(super) struct Batch {
    /// Lists the next pieces, or with a nonzero argument the first.
    fill: unsafe extern "C" fn(*mut Batch, c_int),
    first: *const Piece,
    end: *const Piece,
    has_more: c_int,
}

/// A batch that has its source's first pieces.
pub(super) struct Pieces<'a> {
    pub(super) batch: *mut Batch,
    /// The bus's.
    pub(super) page_size: usize,
    /// Whether the batch has gone on to later pieces.
    pub(super) has_moved_on: bool,
    /// It is set to the program's `PAGE_SIZE`, if the source counts in that and it is not the bus's.
    pub(super) wrong_page_size: &'a Cell<Option<usize>>,
}

impl Pieces<'_> {
    /// # Safety
    ///
    /// `piece` is one that the header has listed.
    #[inline(always)]
    unsafe fn fragment(&self, piece: &Piece) -> Fragment {
        let (address, len) = (piece.address, piece.len);
        let pointer = ptr::with_exposed_provenance(address as usize);
        // SAFETY: the header sets `detail` for the two kinds that read it, and asks that a cluster's
        // lines are its own.
        unsafe {
            match piece.kind {
                BUSDMA_CLUSTER => Fragment::new(pointer, len).with_own_lines(),
                BUSDMA_VIRTUAL => Fragment::new(pointer, len),
                BUSDMA_PAGE if piece.detail.assume_init() != self.page_size => {
                    self.wrong_page_size.set(Some(piece.detail.assume_init()));
                    INVALID
                }
                BUSDMA_PHYSICAL | BUSDMA_PAGE => Fragment::physical(PhysAddr(address), len),
                BUSDMA_USER => {
                    let space = AddressSpace(piece.detail.assume_init());
                    Fragment::in_space(space, address as usize, len)
                }
                _ => INVALID,
            }
        }
    }
}

impl Source for Pieces<'_> {
    #[inline(always)]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        let batch = self.batch;
        // SAFETY: by the batch's invariant `fill` suits it, and `next` stays within the listed pieces.
        unsafe {
            if core::mem::take(&mut self.has_moved_on) {
                ((*batch).fill)(batch, 1);
            }
            let mut next = (*batch).first;
            iter::from_fn(move || {
                while next == (*batch).end {
                    ((*batch).has_more != 0).then_some(())?;
                    ((*batch).fill)(batch, 0);
                    (next, self.has_moved_on) = ((*batch).first, true);
                }
                next = next.add(1);
                Some(self.fragment(&*next.sub(1)))
            })
        }
    }
}
