//! `<busdma/source.h>`: sources, as C describes them.

use core::{ffi::c_int, iter, mem::MaybeUninit, ptr};

use busdma::{
    PhysAddr,
    port::AddressSpace,
    source::{Fragment, Source},
};

const BUSDMA_END: c_int = 0;
const BUSDMA_VIRTUAL: c_int = 1;
const BUSDMA_PHYSICAL: c_int = 2;
const BUSDMA_USER: c_int = 3;
const BUSDMA_CLUSTER: c_int = 5;

/// Too long for any tag, so the load fails with EINVAL before it looks at an address.
const INVALID: Fragment = Fragment::new(ptr::null(), usize::MAX);

/// `struct busdma_cursor`. A piece sets the fields that its kind has.
#[repr(C)]
struct Cursor {
    item: *const u8,
    index: usize,
    done: usize,
    pointer: MaybeUninit<*const u8>,
    space: MaybeUninit<usize>,
    len: MaybeUninit<usize>,
    physical: MaybeUninit<PhysAddr>,
}

type Next = unsafe extern "C" fn(&Pieces, &mut Cursor) -> c_int;

/// `struct busdma_source`.
///
/// Invariant: `next` suits the other fields until the load's callback. Only C makes one.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Pieces {
    next: Next,
    object: *const u8,
    number: u64,
    len: usize,
}

impl Source for Pieces {
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        let mut cursor = Cursor {
            item: self.object,
            index: 0,
            done: 0,
            pointer: MaybeUninit::uninit(),
            space: MaybeUninit::uninit(),
            len: MaybeUninit::uninit(),
            physical: MaybeUninit::uninit(),
        };
        let mut ended = false;
        // SAFETY: the invariant, and only the fields of the piece's kind are read. A cluster's lines are its own.
        iter::from_fn(move || unsafe {
            let kind = if ended {
                BUSDMA_END
            } else {
                (self.next)(self, &mut cursor)
            };
            let (pointer, len) = (|| cursor.pointer.assume_init(), || cursor.len.assume_init());
            if matches!(kind, BUSDMA_VIRTUAL | BUSDMA_CLUSTER) && !pointer().is_null() {
                let fragment = Fragment::new(pointer(), len());
                return Some(match kind {
                    BUSDMA_CLUSTER => fragment.with_own_lines(),
                    _ => fragment,
                });
            }
            Some(match kind {
                BUSDMA_END => return None,
                BUSDMA_VIRTUAL if len() == 0 => Fragment::new(pointer(), 0),
                BUSDMA_PHYSICAL => Fragment::physical(cursor.physical.assume_init(), len()),
                BUSDMA_USER => Fragment::in_space(
                    AddressSpace(cursor.space.assume_init()),
                    pointer().expose_provenance(),
                    len(),
                ),
                _ => {
                    ended = true;
                    INVALID
                }
            })
        })
    }
}

/// `struct busdma_buffer`.
#[repr(C)]
pub(super) struct Buffer(*const u8, usize);

pub(super) struct Buffers<'a>(pub(super) &'a [Buffer]);

impl Source for Buffers<'_> {
    #[inline]
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        (self.0.iter()).map(|buffer| Fragment::new(buffer.0, buffer.1))
    }
}
