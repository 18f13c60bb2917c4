//! Whether the call whose stack frame holds a buffer has returned.
//!
//! Memcheck alone cannot say, because the next calls make the same bytes allocated again. But they also
//! overwrite the frame's return address, or leave it unset.

use std::{ops::Range, ptr};

use parking_lot::Mutex;

use super::{
    launch::{is_watching, logged_by},
    requests::{self, unset_bytes},
};

const WORD: usize = size_of::<usize>();
/// No thread's stack is taken to be deeper.
const DEEPEST: usize = 1 << 26;

/// How far above another thread's buffer its frame's return address is looked for.
const LARGEST_FRAME: usize = 1 << 16;

static STACKS: Mutex<Vec<Range<usize>>> = Mutex::new(Vec::new());

/// While this lives, other threads can find the frames on its thread's stack.
pub(crate) struct KnownStack(Range<usize>);

impl KnownStack {
    pub(crate) fn own() -> Option<Self> {
        let stack = is_watching().then(own_stack)??;
        STACKS.lock().push(stack.clone());
        Some(Self(stack))
    }
}

impl Drop for KnownStack {
    fn drop(&mut self) {
        STACKS.lock().retain(|it| *it != self.0);
    }
}

pub(crate) struct Frame {
    /// Where the return address is kept.
    slot: usize,
    return_address: usize,
}

impl Frame {
    pub(crate) fn holding(address: usize) -> Option<Self> {
        Self::among_callers(address).or_else(|| Self::of_another_thread(address))
    }

    /// Only Valgrind can unwind another thread, and it gives just the calls. The frame ends at the first
    /// word that leads back to one of them, since Memcheck takes what earlier calls have left for unset.
    fn of_another_thread(address: usize) -> Option<Self> {
        let top = STACKS.lock().iter().find(|it| it.contains(&address))?.end;
        let listing = logged_by(|| requests::command("v.info scheduler"));
        let last_byte = |line: &String| {
            let digits = line.strip_prefix("   by 0x")?.split(':').next()?;
            usize::from_str_radix(digits, 16).ok()
        };
        let calls: Vec<_> = listing.iter().filter_map(last_byte).collect();
        let above = address.next_multiple_of(WORD)..top.min(address + LARGEST_FRAME);
        above.step_by(WORD).find_map(|slot| {
            let return_address = word_at(slot).filter(|it| calls.contains(&it.wrapping_sub(1)))?;
            Some(Self {
                slot,
                return_address,
            })
        })
    }

    fn among_callers(address: usize) -> Option<Self> {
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

#[cfg(target_os = "linux")]
fn own_stack() -> Option<Range<usize>> {
    let mut attributes = std::mem::MaybeUninit::uninit();
    let (mut start, mut len) = (ptr::null_mut(), 0);
    // SAFETY: the first call initialises the attributes, if it succeeds.
    unsafe {
        (libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0).then(|| {
            libc::pthread_attr_getstack(attributes.as_ptr(), &mut start, &mut len);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
            start.addr()..start.addr() + len
        })
    }
}

#[cfg(not(target_os = "linux"))]
fn own_stack() -> Option<Range<usize>> {
    None
}

/// The bytes of the frame that holds `address`, and where it returns to.
fn find(address: usize) -> Option<(Range<usize>, usize)> {
    let (mut frame, mut return_address) = (usize::MAX..usize::MAX, 0);
    backtrace::trace(|caller| {
        (frame, return_address) = (frame.end..caller.sp().addr(), caller.ip().addr());
        frame.end <= address
    });
    frame.contains(&address).then_some((frame, return_address))
}
