//! `<busdma/source.h>`: a source whose pieces a C function finds.

use core::{ffi::c_int, iter, ptr};

use busdma::{
    PhysAddr,
    port::AddressSpace,
    source::{Fragment, Source},
};

const BUSDMA_END: c_int = 0;
const BUSDMA_VIRTUAL: c_int = 1;
const BUSDMA_PHYSICAL: c_int = 2;
const BUSDMA_USER: c_int = 3;

/// Too long for any tag, so the load fails with EINVAL before it looks at an address.
const INVALID: Fragment = Fragment::new(ptr::null(), usize::MAX);

/// `struct busdma_cursor`.
#[repr(C)]
struct Cursor {
    item: *const u8,
    index: usize,
    done: usize,
    pointer: *const u8,
    space: usize,
    len: usize,
    physical: PhysAddr,
}

/// `struct busdma_source`.
///
/// Invariant: `next` suits the other fields until the load's callback. Only C makes one.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Pieces {
    next: Option<unsafe extern "C" fn(&Self, &mut Cursor) -> c_int>,
    object: *const u8,
    number: u64,
    len: usize,
}

impl Source for Pieces {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        let mut cursor = Cursor {
            item: self.object,
            index: 0,
            done: 0,
            pointer: ptr::null(),
            space: 0,
            len: 0,
            physical: PhysAddr(0),
        };
        let mut ended = false;
        iter::from_fn(move || {
            if ended {
                return None;
            }
            // SAFETY: the invariant.
            let piece = self.next.map(|next| unsafe { next(self, &mut cursor) });
            let Cursor { pointer, len, .. } = cursor;
            match piece {
                Some(BUSDMA_VIRTUAL) if !pointer.is_null() || len == 0 => {
                    Some(Fragment::new(pointer, len))
                }
                Some(BUSDMA_END) => None,
                Some(BUSDMA_PHYSICAL) => Some(Fragment::physical(cursor.physical, len)),
                Some(BUSDMA_USER) => {
                    let space = AddressSpace(cursor.space);
                    Some(Fragment::in_space(space, pointer.expose_provenance(), len))
                }
                _ => {
                    ended = true;
                    Some(INVALID)
                }
            }
        })
    }
}
