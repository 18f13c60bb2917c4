//! The memory that a confidential machine shares with its host, which is all that devices can reach.

use crate::{
    base::{Error, PhysAddr},
    port::{Platform, Ranges, Region},
    support::Node,
};

/// A trait, so that only a kernel with a confidential bus links the tree. Each method is given the
/// bus's one platform.
pub(crate) trait SharedMemory: Send + Sync {
    /// Records whole pages that the platform has allocated.
    fn add(&self, platform: &dyn Platform, region: &Region, len: usize) -> Result<(), Error>;

    fn remove(&self, platform: &dyn Platform, region: &Region);

    /// How many of `len` bytes at `start` are shared, before the first that is not. `len` is not 0.
    fn shared_len(&self, platform: &dyn Platform, start: PhysAddr, len: usize) -> usize;
}

impl SharedMemory for Ranges {
    fn add(&self, platform: &dyn Platform, region: &Region, len: usize) -> Result<(), Error> {
        let (start, node) = (region.start(), Node::spare()?);
        self.with(platform, |tree| {
            tree.insert(start.0, start.offset(len - 1).0, node)
        });
        Ok(())
    }

    fn remove(&self, platform: &dyn Platform, region: &Region) {
        drop(self.with(platform, |tree| tree.remove(region.start().0)));
    }

    fn shared_len(&self, platform: &dyn Platform, start: PhysAddr, len: usize) -> usize {
        let private = self.with(platform, |tree| {
            tree.gap(start.0, start.offset(len - 1).0, 1)
        });
        private.map_or(len, |(first, _)| (first - start.0) as usize)
    }
}
