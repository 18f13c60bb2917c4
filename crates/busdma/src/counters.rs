//! What a bus has done so far.

use core::sync::atomic::Ordering::Relaxed;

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

/// One map's share of the totals, so that a load writes no shared cache line.
#[derive(Default)]
pub(crate) struct MapCounters {
    loads: Tally,
    segments: Tally,
    bounced_bytes: Tally,
}

impl MapCounters {
    #[inline]
    pub(crate) fn count_load(&self, segments: usize) {
        self.loads.add(1);
        self.segments.add(segments as u64);
    }

    #[inline]
    pub(crate) fn count_bounced(&self, bytes: usize) {
        self.bounced_bytes.add(bytes as u64);
    }

    pub(crate) fn add_to(&self, totals: &mut Counters) {
        totals.loads = totals.loads.wrapping_add(self.loads.get());
        totals.segments = totals.segments.wrapping_add(self.segments.get());
        totals.bounced_bytes = totals.bounced_bytes.wrapping_add(self.bounced_bytes.get());
    }
}

/// A count with one writer, which therefore needs no locked instruction.
#[derive(Default)]
struct Tally(
    #[cfg(target_has_atomic = "64")] core::sync::atomic::AtomicU64,
    #[cfg(not(target_has_atomic = "64"))] [core::sync::atomic::AtomicU32; 2],
);

impl Tally {
    #[inline]
    fn add(&self, amount: u64) {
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
