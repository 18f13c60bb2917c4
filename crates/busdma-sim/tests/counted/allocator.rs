//! An allocator that keeps accounts for each thread.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

thread_local! {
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
        // SAFETY: the layout is not empty, as this function requires.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `alloc` had the block from the system, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}
