//! The calls that led to one into busdma.

use std::{cell::RefCell, collections::BTreeMap, ptr, sync::OnceLock};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::symbols::{self, Frame};

/// How many frames are kept, many of which are the machine's own.
const KEPT: usize = 48;

/// Each different one is kept for good.
pub(crate) struct Stack {
    return_addresses: &'static [usize],
    frames: OnceLock<Vec<Frame>>,
}

/// A stack that this thread has had, and where each of its return addresses lay.
type Seen = (&'static Stack, Vec<usize>);

impl Stack {
    pub(crate) fn of(return_addresses: &[usize]) -> &'static Self {
        static STACKS: Mutex<BTreeMap<&[usize], &Stack>> = Mutex::new(BTreeMap::new());
        let mut stacks = STACKS.lock();
        stacks.get(return_addresses).copied().unwrap_or_else(|| {
            let (return_addresses, frames) = (&*return_addresses.to_vec().leak(), OnceLock::new());
            let stack = &*Box::leak(Box::new(Self {
                return_addresses,
                frames,
            }));
            stacks.insert(return_addresses, stack);
            stack
        })
    }

    /// The caller's. Unwinding takes ten times as long as a sync, so a stack that this thread has had at
    /// the same depth and with the same `hint` is recognised by its return addresses.
    #[inline(never)]
    pub(crate) fn current(hint: usize) -> &'static Self {
        thread_local! {
            static SEEN: RefCell<HashMap<(usize, usize), Vec<Seen>>> = RefCell::default();
        }
        let top = stack_pointer();
        // SAFETY: a slot is read only once the frames below it have turned out to be the same as before,
        // and then it lies in a live frame of this thread.
        let word =
            |slot: usize| unsafe { ptr::with_exposed_provenance::<usize>(slot).read_volatile() };
        let is_current = |(stack, slots): &&Seen| {
            // Tests are built without optimisation, where iterators would cost ten times as much.
            let (slots, mut same) = (slots.as_slice(), 0);
            while same < slots.len() && word(slots[same]) == stack.return_addresses[same] {
                same += 1;
            }
            same == slots.len()
        };
        let known = SEEN.try_with(|seen| {
            let seen = seen.try_borrow().ok()?;
            Some(seen.get(&(top, hint))?.iter().find(is_current)?.0)
        });
        if let Ok(Some(stack)) = known {
            return stack;
        }
        let (mut addresses, mut slots) = (Vec::new(), Vec::new());
        backtrace::trace(|frame| {
            if (top == 0 || frame.sp().addr() > top) && !frame.ip().is_null() {
                addresses.push(frame.ip().addr());
                slots.push(frame.sp().addr().wrapping_sub(size_of::<usize>()));
            }
            addresses.len() < KEPT
        });
        let new = (Self::of(&addresses), slots);
        let stack = new.0;
        // A signal's frame keeps its return address elsewhere.
        if top != 0 && is_current(&&new) {
            let _ =
                SEEN.try_with(|seen| seen.borrow_mut().entry((top, hint)).or_default().push(new));
        }
        stack
    }

    /// The driver's, innermost first.
    pub(crate) fn frames(&self) -> &[Frame] {
        (self.frames).get_or_init(|| symbols::frames(self.return_addresses))
    }
}

/// 0 where a return address does not lie just below its caller's frame.
#[inline(always)]
fn stack_pointer() -> usize {
    let mut pointer = 0;
    #[cfg(all(target_os = "linux", target_arch = "x86_64", not(miri)))]
    // SAFETY: it only reads a register.
    unsafe {
        std::arch::asm!("mov {}, rsp", inout(reg) pointer, options(nomem, preserves_flags));
    }
    let _ = &mut pointer;
    pointer
}
