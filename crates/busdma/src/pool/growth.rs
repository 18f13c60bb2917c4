//! Growing the pool ahead of need, so that loads do not allocate.

use alloc::boxed::Box;
use core::{ptr::NonNull, sync::atomic::Ordering::Relaxed};

use super::{Arena, MOST_ARENAS};
use crate::{
    Error, Tag,
    port::{Caching, MemoryRequest},
    support::{OnDrop, heap::try_box, shape::Shape},
};

/// Small tags share an arena of this size, so that a small pool stays in one piece.
const SMALLEST_ARENA: usize = 1 << 20;
/// Keeps offsets within a block in 32 bits.
const LARGEST_ARENA: usize = 1 << 30;
/// Where growth for one tag stops, if the pool has no cap.
const DEFAULT_SHARE: usize = 4 << 20;

impl Tag {
    /// The shape of a load's bounce block. Behind an IOMMU the limits bind the IOVA instead.
    pub(crate) fn block_shape(&self, pages: usize) -> Shape {
        let page_size = self.bus().page_size();
        self.memory_shape((pages as u64).saturating_mul(page_size as u64), page_size)
    }

    /// The most pages that one load can ever get.
    pub(crate) fn largest_block(&self) -> usize {
        let shared = self.bus().lock();
        let largest_in = |arena: &Arena| {
            let (mut fits, mut too_large) = (0, arena.pages() + 1);
            while fits + 1 < too_large {
                let pages = fits.midpoint(too_large);
                match arena.could_hold(self.block_shape(pages)) {
                    true => fits = pages,
                    false => too_large = pages,
                }
            }
            fits
        };
        shared
            .pool
            .arenas_of(self)
            .map(largest_in)
            .max()
            .unwrap_or(0)
    }

    /// Checks that waiting for `pages` can end. Tags that are not prepared for their largest load
    /// grow the pool here.
    pub(crate) fn ensure_block_possible(&self, pages: usize) -> Result<(), Error> {
        if !self.could_get(pages) && self.limits().prepared_size().is_none() {
            self.grow_pool(pages, pages, false)?;
        }
        self.require_block(pages)
    }

    pub(crate) fn reserve_one_load(&self) -> Result<(), Error> {
        self.reserve_for_maps(1)?;
        match self.limits().prepared_size() {
            Some(size) if self.limits().may_bounce => {
                self.require_block(size.div_ceil(self.bus().page_size()))
            }
            _ => Ok(()),
        }
    }

    /// Grows the pool towards what `maps` maps of this tag could use at once.
    pub(crate) fn reserve_for_maps(&self, maps: usize) -> Result<(), Error> {
        let (limits, page_size) = (self.limits(), self.bus().page_size());
        if !limits.may_bounce {
            return Ok(());
        }
        // Each segment may start on a fresh page, or at the next multiple of a larger alignment.
        let size = limits.prepared_size().unwrap_or(DEFAULT_SHARE);
        let stride = self.pages_per_alignment();
        let gaps = limits
            .prepared_segments()
            .unwrap_or(1)
            .saturating_mul(stride);
        let gaps = gaps.min(DEFAULT_SHARE / page_size).max(1);
        let one_load = size.div_ceil(page_size) + gaps;
        let cap = self.bus().lock().pool.cap;
        let share = cap.unwrap_or(DEFAULT_SHARE / page_size);
        self.grow_pool(one_load, one_load.saturating_mul(maps).min(share), true)
    }

    pub(crate) fn pages_per_alignment(&self) -> usize {
        let pages = self.alignment().div_ceil(self.bus().page_size() as u64);
        usize::try_from(pages).unwrap_or(usize::MAX)
    }

    fn could_get(&self, pages: usize) -> bool {
        let (shape, shared) = (self.block_shape(pages), self.bus().lock());
        shared.pool.arenas_of(self).any(|it| it.could_hold(shape))
    }

    fn require_block(&self, pages: usize) -> Result<(), Error> {
        if self.could_get(pages) {
            return Ok(());
        }
        let capacity = self.largest_block();
        Err(Error::PoolTooSmall { pages, capacity })
    }

    /// Adds an arena, unless the tag can reach a block of `block` pages and `total` pages in all.
    /// It settles for less when memory is short, and fails only if the tag is left with nothing.
    fn grow_pool(&self, block: usize, total: usize, may_sleep: bool) -> Result<(), Error> {
        self.examine_arenas();
        let (bus, page_size) = (self.bus(), self.bus().page_size());
        let has_block = self.could_get(block);
        let mut shared = bus.lock();
        let pool = &mut shared.pool;
        let reachable: usize = pool.arenas_of(self).map(Arena::pages).sum();
        let room = pool
            .cap
            .map_or(usize::MAX, |cap| cap.saturating_sub(pool.pages));
        // Doubling keeps the arenas few.
        let claimed = (block.max(reachable).max(SMALLEST_ARENA / page_size))
            .min(room)
            .min(LARGEST_ARENA / page_size);
        let full = claimed == 0 || pool.arenas[MOST_ARENAS - 1].is_some();
        if full
            || (reachable >= total && (has_block || claimed < block.min(LARGEST_ARENA / page_size)))
        {
            return Ok(());
        }
        pool.pages += claimed;
        drop(shared);

        let _claim = OnDrop(|| bus.lock().pool.pages -= claimed);
        let mut pages = claimed;
        let arena = loop {
            match self.allocate_arena(pages, may_sleep) {
                Ok(arena) => break arena,
                // With some space in reach, a smaller arena is only worth having if a load fits it.
                Err(_) if reachable != 0 && pages <= block => return Ok(()),
                Err(_) if pages > block => pages = block.max(pages / 2),
                Err(_) if pages > 1 => pages /= 2,
                Err(error) => return Err(error),
            }
        };
        self.add_arena(arena);
        Ok(())
    }

    fn allocate_arena(&self, pages: usize, may_sleep: bool) -> Result<Box<Arena>, Error> {
        let mut arena = try_box(Arena::new(pages, self.bus().page_size())?)?;
        let request = MemoryRequest {
            tag: self,
            shape: self.block_shape(pages),
            caching: Caching::Normal,
            may_sleep,
        };
        arena.furnish(request.submit()?, self.limits().bus_offset);
        Ok(arena)
    }

    fn add_arena(&self, arena: Box<Arena>) {
        let mut shared = self.bus().lock();
        let pool = &mut shared.pool;
        let Some(slot) = pool.arenas.iter_mut().find(|slot| slot.is_none()) else {
            drop(shared);
            // SAFETY: the memory has just come from this platform, and nothing has seen it.
            return unsafe { self.platform().free(arena.into_region()) };
        };
        // The caller's claim on the cap ends afterwards, so it is briefly counted twice.
        pool.pages += arena.pages();
        *slot = Some(NonNull::from(Box::leak(arena)));
        drop(shared);
        self.examine_arenas();
        self.bus().serve_waiters();
    }

    /// Finds out which new arenas the device can reach. Filters run outside the lock.
    fn examine_arenas(&self) {
        let share = self.share();
        for index in share.examined.load(Relaxed).trailing_ones()..u32::BITS {
            let shared = self.bus().lock();
            let span = shared
                .pool
                .arenas_in(1 << index)
                .map(Arena::whole_span)
                .next();
            drop(shared);
            let Some((first, last)) = span else { return };
            if self.bus().iommu().is_some() || self.obstacle(first, last).is_none() {
                share.reachable.fetch_or(1 << index, Relaxed);
            }
            share.examined.fetch_or(1 << index, Relaxed);
        }
    }
}
