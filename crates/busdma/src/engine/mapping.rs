//! What a map keeps for the engine: its segments, and what its load has borrowed.

use alloc::boxed::Box;
use core::ptr::NonNull;

use super::{
    Holds, Rules, Terms,
    packer::SegmentList,
    room::Room,
    staging::{Copy, Staging, Turn},
};
use crate::{Error, Segment, counters::Count, iova, port::Lock};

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
    /// It lies outside the mapping, because the pool points into it. It is there if the tag may bounce.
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

impl Mapping {
    /// # Safety
    ///
    /// `memory` is as `room` asks. It and `rules` outlive the result, which is [retired](Self::retire)
    /// before it is dropped.
    #[inline(always)]
    pub(crate) unsafe fn new(rules: &Rules, room: Room, memory: NonNull<u8>) -> Self {
        // SAFETY: the caller's promise. Each part of the memory is used for nothing else.
        unsafe {
            let (staging, segments, copies) = room.divide(memory);
            (staging.iter()).for_each(|it| it.write(Staging::new(rules, copies)));
            Self {
                rules: rules.into(),
                segments: SegmentList::new(segments),
                staging,
                addresses: None,
                has_demand: false,
                habit: Habit::default(),
                is_narrated: false,
                failure: Error::NotLoaded,
            }
        }
    }

    /// Has the pool provide for a map that takes any load.
    #[inline(always)]
    pub(crate) fn add_demand(&mut self, lock: Lock<'_>) -> Result<(), Error> {
        let rules = self.rules();
        if rules.may_bounce {
            (rules.pool()).add_demand(lock, &rules.account, || rules.memory_reach())?;
            self.has_demand = true;
        }
        Ok(())
    }

    /// Ends its dealings with the pool. It holds nothing but perhaps a lease.
    #[inline(always)]
    pub(crate) fn retire(&mut self, lock: Lock<'_>) {
        if let Some(staging) = self.staging.take() {
            // SAFETY: it is the mapping's own, and the pool has forgotten the claim before it goes.
            unsafe {
                (self.rules().pool()).forget(lock, &staging.as_ref().claim, self.has_demand);
                staging.drop_in_place();
            }
        }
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
