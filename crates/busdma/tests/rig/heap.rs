//! A heap that counts each thread's allocations, and calls that fail when told.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

thread_local! {
    pub(crate) static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    pub(crate) static LIVE_BYTES: Cell<isize> = const { Cell::new(0) };
    pub(crate) static FAULT: Cell<Option<Fault>> = const { Cell::new(None) };
    /// Set while the rig works, whose own allocations are not under test.
    static PAUSED: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Call {
    Heap,
    Allocate,
    Translate,
    Map,
    Unmap,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Fault {
    pub(crate) call: Call,
    /// How many such calls succeed first. It is negative once one has failed.
    pub(crate) after: isize,
    /// Whether all later ones fail too.
    pub(crate) lasts: bool,
}

pub(crate) fn fails(call: Call) -> bool {
    let Some(fault) = FAULT.get().filter(|fault| fault.call == call) else {
        return false;
    };
    let after = fault.after - 1;
    FAULT.set(Some(Fault { after, ..fault }));
    after == -1 || (after < 0 && fault.lasts)
}

struct Counting;

// SAFETY: it hands the work to the system's allocator, or fails.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if !PAUSED.get() {
            ALLOCATIONS.set(ALLOCATIONS.get() + 1);
            if fails(Call::Heap) {
                return std::ptr::null_mut();
            }
            LIVE_BYTES.set(LIVE_BYTES.get() + layout.size() as isize);
        }
        // SAFETY: `layout` has a non-zero size, as this function requires.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        if !PAUSED.get() {
            LIVE_BYTES.set(LIVE_BYTES.get() - layout.size() as isize);
        }
        // SAFETY: `pointer` is from `alloc`, and so from `System`, with `layout`, as this function requires.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

pub(crate) fn paused<T>(work: impl FnOnce() -> T) -> T {
    let was_paused = PAUSED.replace(true);
    let result = work();
    PAUSED.set(was_paused);
    result
}

#[track_caller]
pub(crate) fn without_allocating<T>(work: impl FnOnce() -> T) -> T {
    let (before, result) = (ALLOCATIONS.get(), work());
    assert_eq!(ALLOCATIONS.get() - before, 0, "it allocated");
    result
}
