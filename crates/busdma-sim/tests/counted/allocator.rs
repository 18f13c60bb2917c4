//! An allocator that keeps accounts for each thread.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

thread_local! {
    /// The bytes that this thread has allocated, less those that it has freed.
    pub(crate) static HELD: Cell<isize> = const { Cell::new(0) };
    /// Called at each of this thread's allocations.
    pub(crate) static HOOK: Cell<Option<fn()>> = const { Cell::new(None) };
}

struct Accountant;

#[global_allocator]
static ALLOCATOR: Accountant = Accountant;

// SAFETY: the system's allocator does the work, and no hook panics.
unsafe impl GlobalAlloc for Accountant {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if let Some(hook) = HOOK.take() {
            hook();
            HOOK.set(Some(hook));
        }
        HELD.set(HELD.get() + layout.size() as isize);
        // SAFETY: the layout is not empty, as this function requires.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        // SAFETY: `alloc` had the block from the system, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}
