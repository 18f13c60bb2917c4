//! A map's means to bounce: its claim on the pool, and the records of what to copy.

use core::{cell::Cell, mem::MaybeUninit, ptr::NonNull, task::Waker};

use super::{Holds, Rules, load::Plan};
use crate::{
    counters::Count,
    pool::{Claim, Job, Need, Note, Space, Waiter},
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

/// Apart from the claim, the cells belong to whoever has the mapping.
#[repr(C)]
pub(super) struct Staging {
    pub(super) claim: Claim,
    /// The first extent that the claim was last given.
    pub(super) block: Cell<Block>,
    /// Those of the current load: in `own_copies`, or if they are too many, in the block's notes.
    pub(super) copies: Cell<NonNull<[Copy]>>,
    /// The bytes of all its loads. Any thread may read this.
    pub(super) bounced: Count,
    /// They live as long as the staging.
    pub(super) own_copies: NonNull<[MaybeUninit<Copy>]>,
    /// While the load waits. A [lone](super::lone) one needs no more plan than its record.
    pub(super) deferred: Cell<Option<Plan>>,
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub(super) address: u64,
    /// Null if there are more extents.
    pub(super) memory: *mut u8,
    /// A lease serves the `spread` sizes from `least` on.
    least: usize,
    spread: usize,
}

impl Staging {
    /// # Safety
    ///
    /// `rules` and `own_copies` outlive the result.
    #[inline(always)]
    pub(super) unsafe fn new(rules: &Rules, own_copies: NonNull<[MaybeUninit<Copy>]>) -> Self {
        Self {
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
            own_copies,
            deferred: Cell::default(),
        }
    }

    /// Takes the last load's block again, if the pool has let the map keep it and it suits.
    #[inline(always)]
    pub(super) fn renew_lease(&self, size: usize) -> bool {
        let block = self.block.get();
        size.wrapping_sub(block.least) < block.spread && self.claim.renew_lease(size)
    }

    /// Whether the last load's block was more than a page.
    #[inline(always)]
    pub(super) fn had_pages(&self) -> bool {
        self.block.get().least > 1
    }

    /// Moves into the space that the claim has just been given, if it has.
    #[inline(always)]
    pub(super) fn move_in(&self, rules: &Rules) -> Option<Space> {
        let space = self.claim.space()?;
        let renewals = space.renewals(rules.limits.page_size);
        self.block.set(Block {
            address: space.first.address(),
            memory: if space.scattered {
                core::ptr::null_mut()
            } else {
                space.first.memory()
            },
            least: renewals.start,
            spread: renewals.end - renewals.start,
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

    /// The load's records are the first `count` of its own, which have been written.
    #[inline(always)]
    pub(super) fn use_own_copies(&self, count: usize) {
        (self.copies).set(NonNull::slice_from_raw_parts(self.own_copies.cast(), count));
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

/// See [`Mapping::turn`](super::Mapping::turn).
#[derive(Clone, Copy)]
pub(crate) struct Turn<'a>(pub(super) &'a Rules, pub(super) &'a Staging);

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
