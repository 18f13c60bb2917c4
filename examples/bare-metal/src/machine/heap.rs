//! The global allocator.

use core::{
    alloc::{GlobalAlloc, Layout},
    ptr::{self, NonNull},
};

use linked_list_allocator::Heap;

use super::{board::map::HEAP, lock::Masked};

#[global_allocator]
static ALLOCATOR: Masked<Heap> = Masked::new(Heap::empty());

/// # Safety
///
/// It is called once, with the MMU on.
pub(super) unsafe fn start() {
    // SAFETY: nothing else uses the block.
    ALLOCATOR.with(|heap| unsafe { heap.init(HEAP.pointer().as_ptr(), HEAP.size) });
}

// SAFETY: `Heap` keeps the contract, and has one user at a time.
unsafe impl GlobalAlloc for Masked<Heap> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let place = self.with(|heap| heap.allocate_first_fit(layout));
        place.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, place: *mut u8, layout: Layout) {
        // SAFETY: it came from `alloc`, with this layout.
        self.with(|heap| unsafe { heap.deallocate(NonNull::new_unchecked(place), layout) });
    }
}
