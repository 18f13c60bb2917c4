//! Whether the call whose stack frame holds a buffer has returned.
//!
//! Memcheck alone cannot say, because the next calls make the same bytes allocated again. But they also
//! overwrite the frame's return address, or leave it unset.

use std::{ops::Range, ptr};

use super::unset_bytes;

const WORD: usize = size_of::<usize>();
/// No thread's stack is taken to be deeper.
const DEEPEST: usize = 1 << 26;

pub(crate) struct Frame {
    /// Where the return address is kept.
    slot: usize,
    return_address: usize,
}

impl Frame {
    /// The frame among this thread's callers that holds `address`.
    pub(crate) fn holding(address: usize) -> Option<Self> {
        let here = (&raw const address).addr();
        if address.wrapping_sub(here) > DEEPEST {
            return None;
        }
        let (bytes, return_address) = find(address)?;
        let mut slots = bytes.step_by(WORD).rev();
        let slot = slots.find(|&slot| word_at(slot) == Some(return_address))?;
        Some(Self {
            slot,
            return_address,
        })
    }

    pub(crate) fn has_ended(&self) -> bool {
        word_at(self.slot) != Some(self.return_address)
    }
}

fn word_at(address: usize) -> Option<usize> {
    let is_set = unset_bytes(address..address + WORD)?.is_empty();
    // SAFETY: Memcheck says that the word is allocated and set.
    is_set.then(|| unsafe { ptr::with_exposed_provenance::<usize>(address).read_volatile() })
}

/// The bytes of the frame that holds `address`, and where it returns to.
#[cfg(all(
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
fn find(address: usize) -> Option<(Range<usize>, usize)> {
    use std::ffi::{c_int, c_void};

    #[repr(C)]
    struct Search {
        address: usize,
        frame: [usize; 2],
        return_address: usize,
    }

    // The unwinder that Rust's panics use.
    unsafe extern "C" {
        fn _Unwind_Backtrace(
            visit: extern "C" fn(*mut c_void, &mut Search) -> c_int,
            search: &mut Search,
        ) -> c_int;
        fn _Unwind_GetCFA(context: *mut c_void) -> usize;
        fn _Unwind_GetIP(context: *mut c_void) -> usize;
    }

    extern "C" fn visit(context: *mut c_void, search: &mut Search) -> c_int {
        // SAFETY: the unwinder has just given the context.
        let (stack, resumes_at) = unsafe { (_Unwind_GetCFA(context), _Unwind_GetIP(context)) };
        (search.frame, search.return_address) = ([search.frame[1], stack], resumes_at);
        // Anything but 0 ends the search.
        c_int::from(stack > search.address)
    }

    let mut search = Search {
        address,
        frame: [usize::MAX; 2],
        return_address: 0,
    };
    // SAFETY: `visit` suits `search`.
    unsafe { _Unwind_Backtrace(visit, &mut search) };
    let frame = search.frame[0]..search.frame[1];
    frame
        .contains(&address)
        .then_some((frame, search.return_address))
}

#[cfg(not(all(
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
fn find(_address: usize) -> Option<(Range<usize>, usize)> {
    None
}
