//! What a bus has done so far.

use core::{cell::Cell, sync::atomic::Ordering::Relaxed};

use crate::{
    pool::Locked,
    support::{Link, List, linked},
};

/// The maps that are counted in one hold of the lock.
const BATCH: usize = 16;

/// A bus's totals since it was built, and the state of its bounce pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Loads that succeeded.
    pub loads: u64,
    /// The segments of those loads.
    pub segments: u64,
    /// The bytes of those loads that were given bounce space.
    pub bounced_bytes: u64,
    /// Loads that had to wait.
    pub deferred_loads: u64,
    /// Unloads after which the IOMMU may still let devices reach the memory.
    pub failed_unmaps: u64,
    /// Loads that are waiting for their turn now.
    pub waiting_loads: usize,
    /// The size of the bounce pool.
    pub pool_pages: usize,
    /// The pages of the pool that loads hold now.
    pub pool_pages_in_use: usize,
}

/// Loads, segments and bounced bytes. They wrap.
type Sums = [u64; 3];

/// One map's share of the totals, so that a load writes no shared cache line.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Tally {
    /// Under the lock.
    link: Link<Self>,
    /// What the census has added to its sums so far. Under the lock.
    collected: Cell<Sums>,
    pub(crate) bounced_bytes: Count,
    pub(crate) loads: Count,
    pub(crate) segments: Count,
}

linked!(Tally, link);

/// The tallies of a bus's maps, and what has been collected from them. It is under the platform's lock.
#[derive(Default)]
pub(crate) struct Census {
    tallies: List<Tally>,
    len: Cell<usize>,
    sums: Cell<Sums>,
}

// SAFETY: every method holds the lock, and a tally's counts are atomic.
unsafe impl Send for Census {}
// SAFETY: every method holds the lock.
unsafe impl Sync for Census {}

impl Census {
    /// # Safety
    ///
    /// The tally is new, stays where it is, and is removed before it goes.
    pub(crate) unsafe fn add(&self, _: &Locked<'_>, tally: &Tally) {
        self.len.update(|len| len + 1);
        // SAFETY: the caller says that it is on no list, and leaves this one in time.
        unsafe { self.tallies.insert(tally.into(), None) };
    }

    /// # Safety
    ///
    /// The tally has been added.
    pub(crate) unsafe fn remove(&self, _: &Locked<'_>, tally: &Tally) {
        self.len.update(|len| len - 1);
        self.collect(tally);
        // SAFETY: `add` has put it on the list.
        unsafe { self.tallies.remove(tally) };
    }

    /// Each tally that is collected goes to the back, so the lock can be let go at any point.
    pub(crate) fn sums(&self, pool: &Locked<'_>) -> Sums {
        for count in 1..=self.len.get() {
            if let Some(tally) = self.tallies.first() {
                self.collect(tally);
                // SAFETY: it is on the list, and has left it before it joins again.
                unsafe { self.tallies.insert(self.tallies.remove(tally), None) };
            }
            count.is_multiple_of(BATCH).then(|| pool.unlocked(|| ()));
        }
        self.sums.get()
    }

    fn collect(&self, tally: &Tally) {
        let now = [&tally.loads, &tally.segments, &tally.bounced_bytes].map(Count::get);
        let (before, sums) = (tally.collected.replace(now), self.sums.get());
        let add = |i: usize| sums[i].wrapping_add(now[i].wrapping_sub(before[i]));
        self.sums.set(core::array::from_fn(add));
    }
}

/// A count with one writer, which therefore needs no locked instruction.
#[derive(Default)]
pub(crate) struct Count(
    #[cfg(target_has_atomic = "64")] core::sync::atomic::AtomicU64,
    #[cfg(not(target_has_atomic = "64"))] [core::sync::atomic::AtomicU32; 2],
);

impl Count {
    pub(crate) fn add(&self, amount: u64) {
        let sum = self.get().wrapping_add(amount);
        #[cfg(target_has_atomic = "64")]
        self.0.store(sum, Relaxed);
        #[cfg(not(target_has_atomic = "64"))]
        (0..2).for_each(|half| self.0[half].store((sum >> (32 * half)) as u32, Relaxed));
    }

    fn get(&self) -> u64 {
        #[cfg(target_has_atomic = "64")]
        return self.0.load(Relaxed);
        #[cfg(not(target_has_atomic = "64"))]
        return u64::from(self.0[1].load(Relaxed)) << 32 | u64::from(self.0[0].load(Relaxed));
    }
}
