//! What a bus has done so far.

use core::{cell::Cell, fmt, ptr::NonNull, sync::atomic::Ordering::Relaxed};

use crate::{
    port::{Lock, Platform},
    support::list::{Link, Linked, List},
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
    /// The pages of the pool that loads hold now, wholly or in part.
    pub pool_pages_in_use: usize,
}

/// The part of the bounce pool that one tag can use, in pages. It displays as a sentence, to follow a
/// refusal in a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BounceSpace {
    /// Those that no load holds any of.
    pub free: usize,
    /// Those that it has now.
    pub size: usize,
    /// Those that it may grow to, as maps are created.
    pub allowed: usize,
}

impl fmt::Display for BounceSpace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            free,
            size,
            allowed,
        } = self;
        write!(
            f,
            "{free} of the tag's {size} bounce page(s) are free, and {allowed} are allowed"
        )
    }
}

/// Loads, segments and bounced bytes. They wrap.
type Sums = [u64; 3];

/// One map's share of the totals, so that a load writes no shared cache line.
#[repr(C)]
pub(crate) struct Tally {
    /// These two are under the lock.
    link: Link<Self>,
    collected: Cell<Sums>,
    /// It lives for as long as the tally is in a census.
    bounced: Option<NonNull<Count>>,
    loads: Count,
    segments: Count,
}

impl Linked for Tally {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

impl Tally {
    #[inline]
    pub(crate) fn new(bounced: Option<NonNull<Count>>) -> Self {
        let (link, collected, loads, segments) = Default::default();
        Self {
            link,
            collected,
            bounced,
            loads,
            segments,
        }
    }

    #[inline(always)]
    pub(crate) fn count_load(&self, segments: usize) {
        self.loads.add(1);
        self.segments.add(segments as u64);
    }
}

/// The tallies of a bus's maps, and what has been collected from them. It is under the platform's lock.
#[derive(Default)]
pub(crate) struct Census {
    tallies: List<Tally>,
    len: Cell<usize>,
    sums: Cell<Sums>,
}

// SAFETY: every method holds the lock, and a tally's counts are atomic.
unsafe impl Send for Census {}
// SAFETY: as for `Send`.
unsafe impl Sync for Census {}

impl Census {
    /// # Safety
    ///
    /// The tally is new, stays where it is, and is removed before it goes.
    #[inline]
    pub(crate) unsafe fn add(&self, _: &Lock<'_>, tally: &Tally) {
        self.len.update(|len| len + 1);
        // SAFETY: the caller's promise.
        unsafe { self.tallies.insert(tally, None) };
    }

    /// # Safety
    ///
    /// The tally has been added.
    #[inline]
    pub(crate) unsafe fn remove(&self, _: &Lock<'_>, tally: &Tally) {
        self.len.update(|len| len - 1);
        self.collect(tally);
        // SAFETY: the caller's promise.
        unsafe { self.tallies.remove(tally) };
    }

    /// Each tally that is collected goes to the back, so the lock can be let go at any point.
    pub(crate) fn counters(&self, platform: &dyn Platform) -> Counters {
        let mut left = None;
        loop {
            let _lock = Lock::take(platform);
            let left = left.get_or_insert(self.len.get());
            for tally in core::iter::from_fn(|| self.tallies.first()).take(BATCH.min(*left)) {
                self.collect(tally);
                // SAFETY: it is on the list.
                unsafe {
                    self.tallies.remove(tally);
                    self.tallies.insert(tally, None);
                }
            }
            *left = left.saturating_sub(BATCH);
            if *left == 0 {
                let [loads, segments, bounced_bytes] = self.sums.get();
                return Counters {
                    loads,
                    segments,
                    bounced_bytes,
                    ..Counters::default()
                };
            }
        }
    }

    #[inline]
    fn collect(&self, tally: &Tally) {
        // SAFETY: see the field.
        let bounced = tally.bounced.map_or(0, |it| unsafe { it.as_ref() }.get());
        let now = [tally.loads.get(), tally.segments.get(), bounced];
        let (before, sums) = (tally.collected.replace(now), self.sums.get());
        (self.sums).set(core::array::from_fn(|i| {
            sums[i].wrapping_add(now[i].wrapping_sub(before[i]))
        }));
    }
}

/// A count with one writer, which therefore needs no locked instruction.
#[derive(Default)]
pub(crate) struct Count(
    #[cfg(target_has_atomic = "64")] core::sync::atomic::AtomicU64,
    #[cfg(not(target_has_atomic = "64"))] [core::sync::atomic::AtomicU32; 2],
);

impl Count {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        let sum = self.get().wrapping_add(amount);
        #[cfg(target_has_atomic = "64")]
        self.0.store(sum, Relaxed);
        #[cfg(not(target_has_atomic = "64"))]
        {
            self.0[0].store(sum as u32, Relaxed);
            self.0[1].store((sum >> 32) as u32, Relaxed);
        }
    }

    #[inline]
    fn get(&self) -> u64 {
        #[cfg(target_has_atomic = "64")]
        return self.0.load(Relaxed);
        #[cfg(not(target_has_atomic = "64"))]
        return u64::from(self.0[1].load(Relaxed)) << 32 | u64::from(self.0[0].load(Relaxed));
    }
}
