//! What a map keeps for the engine: its segments, and what its load has borrowed.

use alloc::boxed::Box;
use core::{cell::Cell, mem::MaybeUninit, ptr::NonNull, task::Waker};

use super::{Holds, Rules, Terms, load::Plan, packer::SegmentList};
use crate::{
    Error, Segment,
    counters::Count,
    iova,
    pool::{Claim, Job, Need, Note, Space, Waiter},
    support::heap::{try_box, try_uninit},
};

/// Bytes of a load that are contiguous both in the caller's memory and in the block.
#[derive(Clone, Copy)]
pub(crate) struct Copy {
    /// An exposed address, not a pointer: using a paused `Box` ends the rights of earlier pointers.
    pub(crate) original: usize,
    pub(crate) load_offset: usize,
    /// No block that can be had is longer than these count.
    pub(super) block_offset: u32,
    pub(crate) len: u32,
}

const _: () = assert!(size_of::<Copy>() <= size_of::<Note>());

/// Whether a map has had to bounce a list lately. Trying a loop that does not suit a load costs a third
/// as much as the load.
#[derive(Clone, Copy, Default)]
pub(super) struct Habit(u8);

impl Habit {
    /// The lists in a row that must stay in place to break it.
    const STRENGTH: u8 = 4;

    #[inline(always)]
    pub(super) fn bounces(self) -> bool {
        self.0 != 0
    }

    #[inline(always)]
    pub(super) fn note(&mut self, has_bounced: bool) {
        self.0 = if has_bounced {
            Self::STRENGTH
        } else {
            self.0.saturating_sub(1)
        };
    }
}

pub(crate) struct Mapping {
    /// They outlive the mapping.
    rules: NonNull<Rules>,
    pub(super) segments: SegmentList,
    /// A leaked box, because the pool points into it. It is there if the tag may bounce.
    staging: Option<NonNull<Staging>>,
    /// While it has IOMMU entries: their addresses, and how many bytes of those may be mapped.
    pub(super) addresses: Option<(Box<iova::Range>, usize)>,
    /// Whether the map counts in the pool's demand.
    pub(super) has_demand: bool,
    pub(super) habit: Habit,
    /// Whether the listener has heard of the load's decisions already.
    pub(crate) is_narrated: bool,
    /// Why the last load that failed did.
    pub(crate) failure: Error,
}

/// A map's means to bounce. Apart from the claim, the cells belong to whoever has the mapping.
#[repr(C)]
pub(super) struct Staging {
    pub(super) claim: Claim,
    /// The first extent that the claim was last given.
    pub(super) block: Cell<Block>,
    /// Those of the current load: in `own_copies`, or if they are too many, in the block's notes.
    pub(super) copies: Cell<NonNull<[Copy]>>,
    /// The bytes of all its loads. Any thread may read this.
    pub(super) bounced: Count,
    /// A leaked box.
    pub(super) own_copies: NonNull<[MaybeUninit<Copy>]>,
    /// While the load waits. A [lone](super::lone) one needs no more plan than its record.
    pub(super) deferred: Cell<Option<Plan>>,
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub(super) address: u64,
    /// Null if there are more extents.
    pub(super) memory: *mut u8,
    /// A lease serves the `spread` sizes from `least` on: any that fits a page or less, and otherwise
    /// those of as many pages.
    least: usize,
    spread: usize,
}

impl Staging {
    /// Takes the last load's block again, if the pool has let the map keep it and it suits.
    #[inline(always)]
    pub(super) fn renew_lease(&self, size: usize) -> bool {
        let block = self.block.get();
        size.wrapping_sub(block.least) < block.spread && self.claim.renew_lease()
    }

    /// Moves into the space that the claim has just been given, if it has.
    #[inline(always)]
    pub(super) fn move_in(&self, rules: &Rules) -> Option<Space> {
        let space = self.claim.space()?;
        let spread = space.first.len().min(rules.limits.page_size);
        self.block.set(Block {
            address: space.first.address(),
            memory: if space.scattered {
                core::ptr::null_mut()
            } else {
                space.first.memory()
            },
            least: space.first.len() - spread + 1,
            spread,
        });
        // SAFETY: the load has no segments there yet.
        unsafe { rules.pool().scrub(&self.claim, space) };
        Some(space)
    }

    /// Keeps a plan while its load waits for `need`.
    #[inline(always)]
    pub(super) fn defer(&self, plan: Option<Plan>, need: Need) -> Holds {
        self.deferred.set(plan);
        self.claim.set_need(need);
        Holds::PLAN
    }

    #[inline(always)]
    pub(super) fn copies(&self) -> &[Copy] {
        // SAFETY: a pass stores them only once they are written. They are asked for only while the load
        // holds its block, which any notes among them belong to.
        unsafe { self.copies.get().as_ref() }
    }

    #[inline(always)]
    pub(super) fn release(&self, rules: &Rules) {
        if !self.claim.keep_lease() {
            rules.pool().give_up(&self.claim);
        }
    }
}

impl Mapping {
    /// A mapping for any load; or for DMA memory that takes so many segments, which adds no demand.
    ///
    /// # Safety
    ///
    /// `rules` outlives the result.
    #[inline]
    pub(crate) unsafe fn new(rules: &Rules, memory_segments: Option<usize>) -> Result<Self, Error> {
        let (segments, copies) = memory_segments.map_or(rules.prepared, |count| (count, 1));
        let segments = SegmentList::new(segments)?;
        let backend = rules.backend();
        backend
            .translator
            .as_ref()
            .map_or(Ok(()), |it| it.add_map(backend.engine()))?;
        let mut mapping = Self {
            rules: rules.into(),
            segments,
            staging: None,
            addresses: None,
            has_demand: false,
            habit: Habit::default(),
            is_narrated: false,
            failure: Error::NotLoaded,
        };
        if !rules.may_bounce {
            return Ok(mapping);
        }
        let own_copies = try_uninit(copies)?;
        let mut staging = try_box(Staging {
            // SAFETY: the caller's promise.
            claim: unsafe { Claim::new(&rules.account) },
            block: Cell::new(Block {
                address: 0,
                memory: core::ptr::null_mut(),
                least: 0,
                spread: 0,
            }),
            copies: Cell::new(NonNull::from(&[][..])),
            bounced: Count::default(),
            own_copies: NonNull::from(&[][..]),
            deferred: Cell::default(),
        })?;
        staging.own_copies = Box::leak(own_copies).into();
        mapping.staging = Some(Box::leak(staging).into());
        if memory_segments.is_none() {
            rules
                .pool()
                .add_demand(&rules.account, rules.memory_reach())?;
            mapping.has_demand = true;
        }
        Ok(mapping)
    }

    /// Those of the last load.
    #[inline(always)]
    pub(crate) fn segments(&self) -> &[Segment] {
        self.segments.as_slice()
    }

    /// The load holds bounce space.
    #[inline(always)]
    pub(crate) fn copies(&self) -> &[Copy] {
        self.staging().map_or(&[], Staging::copies)
    }

    /// The count of bounced bytes. It lives as long as the mapping.
    #[inline]
    pub(crate) fn bounced(&self) -> Option<NonNull<Count>> {
        self.staging().map(|it| NonNull::from(&it.bounced))
    }

    /// Tells the listener, if there is one, what a load has come to.
    pub(crate) fn narrate(&mut self, holds: Holds, terms: Terms) {
        if let Some(listener) = &self.rules().backend().listener {
            (listener.narrate)(self, holds, terms);
        }
    }

    /// Gives back what a load holds. A waiter that this serves is woken.
    #[inline(always)]
    pub(crate) fn release(&mut self, holds: Holds) {
        #[inline(never)]
        fn unmap(mapping: &mut Mapping, holds: Holds) {
            if let Some(translator) = &mapping.rules().backend().translator {
                translator.unmap(mapping);
            }
            mapping.release_space(holds);
        }
        match holds.contains(Holds::IOMMU_ENTRIES) {
            true => unmap(self, holds),
            false => self.release_space(holds),
        }
    }

    #[inline(always)]
    fn release_space(&self, holds: Holds) {
        if let Some(staging) = self
            .staging()
            .filter(|_| holds.contains(Holds::BOUNCE_SPACE))
        {
            staging.release(self.rules());
        }
    }

    /// The place in the queue of a load that came to a [plan](Holds::PLAN). It lives as long as the
    /// mapping, and does not borrow it, because a callback may start on another thread at any time.
    #[inline]
    pub(crate) fn turn<'a>(&self) -> Option<Turn<'a>> {
        self.staging().map(|staging| Turn(self.rules(), staging))
    }

    #[inline(always)]
    pub(super) fn rules<'a>(&self) -> &'a Rules {
        // SAFETY: the promise to `new`.
        unsafe { self.rules.as_ref() }
    }

    #[inline(always)]
    pub(super) fn staging<'a>(&self) -> Option<&'a Staging> {
        // SAFETY: it lives as long as the mapping, and the engine keeps it no longer than a call.
        self.staging.map(|it| unsafe { it.as_ref() })
    }
}

impl Drop for Mapping {
    /// It holds nothing but perhaps a lease.
    #[inline]
    fn drop(&mut self) {
        let backend = self.rules().backend();
        if let Some(translator) = &backend.translator {
            translator.remove_map(backend.engine());
        }
        let Some(staging) = self.staging else { return };
        // SAFETY: both are leaked boxes, and the pool has forgotten the claim before they go.
        unsafe {
            match self.has_demand {
                true => backend.pool.remove_demand(&staging.as_ref().claim),
                false => backend.pool.give_up(&staging.as_ref().claim),
            }
            drop(Box::from_raw(
                Box::from_raw(staging.as_ptr()).own_copies.as_ptr(),
            ));
        }
    }
}

/// See [`Mapping::turn`].
#[derive(Clone, Copy)]
pub(crate) struct Turn<'a>(&'a Rules, &'a Staging);

impl Turn<'_> {
    #[inline]
    pub(crate) fn enqueue(self, callback: Option<Job>) {
        if let Some(job) = callback {
            self.1.claim.set_callback(job);
        }
        self.0.pool().enqueue(&self.1.claim);
    }

    #[inline]
    pub(crate) fn poll(self, waker: &Waker) -> bool {
        self.0.pool().poll(&self.1.claim, waker)
    }

    /// The load has been resumed.
    #[inline]
    pub(crate) fn end(self) {
        self.0.pool().end_deferral(&self.1.claim);
    }

    pub(crate) fn cancel(self, unwanted: &mut Waiter) {
        self.0.pool().cancel(&self.1.claim, unwanted);
    }
}
