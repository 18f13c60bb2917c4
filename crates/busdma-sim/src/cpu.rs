//! What an instrumented program's threads are doing, as far as it must be known without a lock.

use std::{
    cell::Cell,
    ops::Range,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
};

use crate::valgrind;

const GRANULE: usize = 256;

pub(crate) static IS_INSTRUMENTED: AtomicBool = AtomicBool::new(false);
/// How many bytes are watched in the granules that share each entry.
static WATCHED: [AtomicU32; 1 << 16] = [const { AtomicU32::new(0) }; 1 << 16];

thread_local! {
    static BARRIERS: Cell<u64> = const { Cell::new(0) };
    static HUSHES: Cell<u32> = const { Cell::new(0) };
}

fn granules(addresses: &Range<usize>) -> impl Iterator<Item = (usize, &'static AtomicU32)> + use<> {
    let numbers = addresses.start / GRANULE..addresses.end.div_ceil(GRANULE);
    numbers.map(|it| (it * GRANULE, &WATCHED[it % WATCHED.len()]))
}

/// Each byte that is watched is later unwatched once.
pub(crate) fn watch(addresses: &Range<usize>, is_watched: bool) {
    for (start, count) in granules(addresses) {
        let bytes = (addresses.end.min(start + GRANULE) - addresses.start.max(start)) as u32;
        match is_watched {
            true => count.fetch_add(bytes, Relaxed),
            false => count.fetch_sub(bytes, Relaxed),
        };
    }
}

/// Whether an access by the calling thread could matter.
#[inline]
pub(crate) fn may_matter(addresses: &Range<usize>) -> bool {
    granules(addresses).any(|(_, count)| count.load(Relaxed) != 0) && HUSHES.get() == 0
}

/// The calling thread's reads so far come before its later ones.
pub fn note_barrier() {
    BARRIERS.set(BARRIERS.get() + 1);
}

/// How many the calling thread has made.
pub(crate) fn barriers() -> u64 {
    BARRIERS.get()
}

/// While it lives, this thread's accesses are the machine's and not the driver's.
pub(crate) struct Hush(());

impl Hush {
    pub(crate) fn new() -> Self {
        HUSHES.set(HUSHES.get() + 1);
        valgrind::change_hush(1);
        Self(())
    }

    /// Ends one that has been forgotten.
    pub(crate) fn end() {
        drop(Self(()));
    }
}

impl Drop for Hush {
    fn drop(&mut self) {
        valgrind::change_hush(-1);
        HUSHES.set(HUSHES.get() - 1);
    }
}
