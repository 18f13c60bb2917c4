//! Choosing a plan, getting its block, and moving the segments there.

use core::{mem::MaybeUninit, ptr::NonNull};

use super::{
    Cause, Decision, Holds, Mapping, Rules, Terms,
    feed::Feed,
    layout::Layout,
    packer::{Packer, Stop},
    pass::{Cuts, Extent, Pass, Policy, Spacing},
    plain::UNPLACED,
    staging::{Copy, Staging},
    sync,
};
use crate::{
    Error, Segment,
    pool::{Need, Refusal, SLOTS_A_PAGE, Space},
    port::Platform,
    support::{OnDrop, at_most},
};

/// The policies, in the order in which they are tried: all of these with one spacing, and then with the next.
const POLICIES: [(Extent, Cuts); 9] = [
    (Extent::Least, Cuts::AtPages),
    (Extent::Fragments, Cuts::AtPages),
    (Extent::Everything, Cuts::AtPages),
    (Extent::Coalesced, Cuts::AtPages),
    (Extent::Fragments, Cuts::Anywhere),
    (Extent::Everything, Cuts::Anywhere),
    (Extent::Least, Cuts::Anywhere),
    // The last may have found a window's edge that leaves the next bytes misaligned.
    (Extent::Fragments, Cuts::Anywhere),
    (Extent::Coalesced, Cuts::Anywhere),
];

const SPACINGS: [Spacing; 3] = [Spacing::Usual, Spacing::Tight, Spacing::ByPages];

/// What a pass has found. Its segments and its records are in the mapping.
#[derive(Clone, Copy, Default)]
pub(super) struct Plan {
    terms: Terms,
    policy: Policy,
    /// The bytes of bounce space that it takes.
    pub(super) size: usize,
    pub(super) bounced_bytes: usize,
    bounced: Bounced,
    /// Where its block may be divided, beyond what the tag's limits allow anyway. 0 for nowhere.
    grain: usize,
    /// Whether the mapping has all the plan's segments and records, and no other's.
    is_stored: bool,
}

/// Which of a plan's segments are in its block.
#[derive(Clone, Copy, Default)]
enum Bounced {
    /// Those that its records are for. The block is at 0 for now.
    #[default]
    Recorded,
    /// Those from [`UNPLACED`] up, which is where the block is for now.
    Marked,
    /// The same, and that is all of them.
    All,
}

impl Plan {
    /// One that is stored, for a load of `len` bytes whose block is at [`UNPLACED`].
    #[inline(always)]
    pub(super) fn unplaced(size: usize, bounced_bytes: usize, len: usize, terms: Terms) -> Self {
        let bounced = if bounced_bytes == len {
            Bounced::All
        } else {
            Bounced::Marked
        };
        let (policy, grain, is_stored) = (Policy::default(), 0, true);
        Self {
            terms,
            policy,
            size,
            bounced_bytes,
            bounced,
            grain,
            is_stored,
        }
    }
}

/// A load in progress. Its methods return `None` once they have put the error in the mapping.
struct Load<'a, 'f, P> {
    platform: &'a P,
    mapping: &'a mut Mapping,
    feed: &'a mut Feed<'f>,
    plan: Plan,
    /// What the passes so far have met: see [`Pass::ragged`], and the largest block.
    ragged: Option<Cause>,
    widest: u64,
}

/// Plans a load by the pass.
#[inline(never)]
pub(super) fn load(
    platform: &impl Platform,
    mapping: &mut Mapping,
    feed: &mut Feed<'_>,
    terms: Terms,
) -> Holds {
    mapping.is_narrated = true;
    let mut load = Load::new(
        platform,
        mapping,
        feed,
        Plan {
            terms,
            ..Plan::default()
        },
    );
    let holds = match load.mapping.rules().is_translated {
        true => load.translate(),
        false => load.plan().and_then(|()| load.carry_out()),
    };
    holds.unwrap_or_else(|| load.try_other_policies())
}

/// For a load whose plan is in its mapping, and whose map has no lease that suits it.
#[inline(always)]
pub(super) fn carry_out(
    platform: &impl Platform,
    mapping: &mut Mapping,
    feed: &mut Feed<'_>,
    plan: Plan,
) -> Holds {
    #[inline(never)]
    fn ask(load: &mut Load<'_, '_, impl Platform>, staging: &Staging) -> Holds {
        match (load.ask_the_pool(staging), load.mapping.failure) {
            // Another policy may take less.
            (None, Error::PoolTooSmall { .. }) => {
                self::load(load.platform, load.mapping, load.feed, load.plan.terms)
            }
            (holds, _) => holds.unwrap_or(Holds::empty()),
        }
    }
    match mapping.staging() {
        Some(staging)
            if plan.terms.contains(Terms::MAY_WAIT) && must_wait(mapping.rules(), plan.size) =>
        {
            staging.defer(Some(plan), Need::whole(plan.size))
        }
        Some(staging) => ask(&mut Load::new(platform, mapping, feed, plan), staging),
        None => Holds::empty(),
    }
}

/// Whether a load need not ask the pool, to know that it must wait. There is room for any one page, or
/// its tag would have no waiters.
#[inline(always)]
pub(super) fn must_wait(rules: &Rules, size: usize) -> bool {
    size <= rules.limits.page_size && rules.account.has_waiters()
}

/// Completes a load whose turn has come. A lone one comes here only if it is hopeless.
#[inline(never)]
pub(super) fn resume(
    platform: &impl Platform,
    mapping: &mut Mapping,
    feed: &mut Feed<'_>,
    staging: &Staging,
    sync: Terms,
) -> Holds {
    let (rules, lone) = (mapping.rules(), Plan::unplaced(1, 1, 1, sync));
    let mut plan = staging.deferred.get().unwrap_or(lone);
    plan.terms = (plan.terms - Terms::BEHIND - Terms::MAY_WAIT) | sync;
    let mut load = Load::new(platform, mapping, feed, plan);
    let holds = match staging.claim.space() {
        Some(_) => load.occupy(staging),
        None if plan.size != 0 => load.refuse(Refusal::Hopeless, plan.size),
        None if rules.is_translated => load.translate(),
        None => load.carry_out(),
    };
    holds.unwrap_or(Holds::empty())
}

impl Plan {
    /// Whether the mapping has the plan for this space. A source is a safe trait, so the last pass over it
    /// may have come to more than was asked for.
    #[inline(always)]
    fn suits(&self, space: Space) -> bool {
        space.scattered || (self.is_stored && self.grain == 0 && self.size <= space.first.len())
    }

    /// Completes a load that needs only its block's address added to its segments.
    #[inline(always)]
    pub(super) fn settle(
        &self,
        platform: &impl Platform,
        mapping: &mut Mapping,
        staging: &Staging,
    ) -> Holds {
        let (block, segments) = (staging.block.get().address, mapping.segments.as_mut_slice());
        let place = |it: &mut Segment| it.addr.0 = it.addr.0.wrapping_add(block ^ UNPLACED.0);
        match self.bounced {
            Bounced::All => segments.iter_mut().for_each(place),
            Bounced::Marked => segments
                .iter_mut()
                .filter(|it| it.addr >= UNPLACED)
                .for_each(place),
            Bounced::Recorded => relocate(segments, staging.copies(), &mut |offset| block + offset),
        }
        staging.bounced.add(self.bounced_bytes as u64);
        sync::complete(platform, mapping, mapping.rules().bounced(), self.terms)
    }
}

/// Moves the segments that `copies` are for, in order.
#[inline(never)]
fn relocate(segments: &mut [Segment], mut copies: &[Copy], moved: &mut dyn FnMut(u64) -> u64) {
    let mut offset = 0;
    for segment in segments {
        while let [copy, later @ ..] = copies
            && copy.load_offset + copy.len as usize <= offset
        {
            copies = later;
        }
        if copies
            .first()
            .is_some_and(|copy| copy.load_offset <= offset)
        {
            segment.addr.0 = moved(segment.addr.0);
        }
        offset += segment.len;
    }
}

impl<'a, 'f, P: Platform> Load<'a, 'f, P> {
    #[inline(always)]
    fn new(platform: &'a P, mapping: &'a mut Mapping, feed: &'a mut Feed<'f>, plan: Plan) -> Self {
        let (ragged, widest) = (None, 0);
        Self {
            platform,
            mapping,
            feed,
            plan,
            ragged,
            widest,
        }
    }

    /// Behind an IOMMU a load is mapped in place, or else bounced whole.
    #[inline(always)]
    fn translate(&mut self) -> Option<Holds> {
        let translator = self.mapping.rules().backend().translator.as_ref()?;
        match translator.load(self.mapping, self.feed, self.plan.terms, &mut self.ragged) {
            Ok(Holds::PLAN) => self.wait(Need::default()),
            Ok(holds) if holds.is_empty() => None,
            Ok(holds) => Some(sync::complete(
                self.platform,
                self.mapping,
                holds,
                self.plan.terms,
            )),
            Err(stop) => self.stop(stop),
        }
    }

    /// After a first attempt that took too many segments, or more space than the pool can ever give.
    #[cold]
    fn try_other_policies(&mut self) -> Holds {
        let (rules, mut too_small) = (self.mapping.rules(), None);
        let may_cut = !rules.limits.keep_page_offset;
        for attempt in 1..SPACINGS.len() * POLICIES.len() {
            let (extent, cuts) = POLICIES[attempt % POLICIES.len()];
            let spacing = SPACINGS[attempt / POLICIES.len()];
            match self.mapping.failure {
                Error::PoolTooSmall { .. } => too_small = Some(self.mapping.failure),
                Error::TooManySegments { .. } => {}
                _ => return Holds::empty(),
            }
            let may_help = match extent {
                _ if spacing != Spacing::Usual && self.widest <= rules.limits.boundary_mask => {
                    break;
                }
                Extent::Coalesced => rules.limits.coalesce,
                _ if cuts == Cuts::Anywhere && !may_cut => false,
                Extent::Least => !rules.is_translated && self.widest != 0,
                Extent::Fragments => !rules.is_translated && self.ragged.is_some(),
                Extent::Everything => rules.is_translated && self.ragged.is_some(),
            };
            self.plan.policy = Policy {
                extent,
                cuts,
                spacing,
            };
            if may_help && let Some(holds) = self.plan_again(0).and_then(|()| self.carry_out()) {
                return holds;
            }
        }
        if let (Error::TooManySegments { .. }, Some(error)) = (self.mapping.failure, too_small) {
            self.mapping.failure = error;
        }
        Holds::empty()
    }

    #[inline(always)]
    fn plan(&mut self) -> Option<()> {
        let own_copies = self.mapping.staging().map(|it| it.own_copies);
        self.plan_into(own_copies.unwrap_or(NonNull::from(&[][..])))
    }

    #[inline(never)]
    fn plan_again(&mut self, grain: usize) -> Option<()> {
        self.mapping.rules().report(|| Decision::Retry);
        (self.plan.grain, self.mapping.is_narrated) = (grain, true);
        self.plan()
    }

    #[inline(never)]
    fn plan_into(&mut self, room: NonNull<[MaybeUninit<Copy>]>) -> Option<()> {
        let (rules, staging, policy) = (
            self.mapping.rules(),
            self.mapping.staging(),
            self.plan.policy,
        );
        let mut pass = Pass {
            platform: self.platform,
            rules,
            policy,
            line_mask: rules.guarded_line(self.plan.terms),
            packer: Packer::new(rules, &mut self.mapping.segments),
            // SAFETY: the room is the mapping's own, or that of a block which it holds.
            layout: unsafe { Layout::new(rules, policy, self.plan.grain, room) },
            ragged: self.ragged,
        };
        let outcome = self.feed.walk(|spans| pass.run(spans));
        let Pass { layout, ragged, .. } = pass;
        (self.ragged, self.plan.is_stored) = (ragged, false);
        self.widest = self.widest.max(layout.size);
        outcome.map_or_else(|stop| self.stop(stop), Some)?;
        (self.plan.size, self.plan.bounced) = (at_most(usize::MAX, layout.size), Bounced::Recorded);
        self.plan.bounced_bytes = layout.bounced_bytes;

        self.plan.is_stored = layout.copies <= room.len();
        if !self.plan.is_stored || room.len() > staging.map_or(0, |it| it.own_copies.len()) {
            let slot = rules.limits.page_size / SLOTS_A_PAGE;
            self.plan.size = self.plan.size.max(layout.copies.saturating_mul(slot));
        }
        if let Some(staging) = staging.filter(|_| self.plan.is_stored) {
            staging
                .copies
                .set(NonNull::slice_from_raw_parts(room.cast(), layout.copies));
        }
        Some(())
    }

    #[inline(never)]
    fn carry_out(&mut self) -> Option<Holds> {
        let (rules, plan) = (self.mapping.rules(), &self.plan);
        let is_behind = plan.terms.contains(Terms::BEHIND);
        let may_renew = plan.is_stored && !is_behind && !rules.is_translated;
        match self.mapping.staging() {
            _ if plan.size == 0 && is_behind => self.wait(Need::default()),
            _ if plan.size == 0 => Some(sync::complete(
                self.platform,
                self.mapping,
                rules.in_place(plan.terms),
                plan.terms,
            )),
            Some(staging) if may_renew && staging.renew_lease(plan.size) => {
                Some(self.settle(staging))
            }
            Some(_) if must_wait(rules, plan.size) => self.wait(Need::whole(plan.size)),
            Some(staging) => self.ask_the_pool(staging),
            None => self.stop(Stop::Inconsistent),
        }
    }

    #[inline(never)]
    fn ask_the_pool(&mut self, staging: &Staging) -> Option<Holds> {
        let (rules, terms) = (self.mapping.rules(), self.plan.terms);
        let (pool, claim, account) = (rules.pool(), &staging.claim, &rules.account);
        let (may_wait, mut need) = (terms.contains(Terms::MAY_WAIT), Need::whole(self.plan.size));
        let is_behind = terms.contains(Terms::BEHIND);
        if need.whole > rules.limits.page_size {
            if !is_behind && pool.take_whole(claim, need.whole) {
                return self.occupy(staging);
            }
            self.find_grain(&mut need);
        }
        let take = || match is_behind {
            true => Err(pool.prospects(account, need)),
            false => pool.take(claim, need, may_wait),
        };
        let mut outcome = take();
        let is_unforeseen = account.profile.grows_on_demand || !self.mapping.has_demand;
        if outcome.is_err() && is_unforeseen && pool.lacks_room(account, need) {
            pool.grow_for_load(account, rules.memory_reach(), need.whole);
            outcome = take();
        }
        match outcome {
            Ok(()) => self.occupy(staging),
            Err(Refusal::Busy) => self.wait(need),
            Err(refusal) => self.refuse(refusal, need.whole),
        }
    }

    /// Adds to `need` the finest division of the block that leaves few enough segments, if there is one.
    #[cold]
    fn find_grain(&mut self, need: &mut Need) {
        let (rules, whole) = (self.mapping.rules(), need.whole);
        let limits = &rules.limits;
        let unit = at_most(usize::MAX, limits.alignment().max(limits.page_size as u64));
        let mut grain = match rules.divides_at_pages() {
            true => limits.page_size,
            false => (whole.div_ceil(unit).div_ceil(limits.max_segments)).saturating_mul(unit),
        };
        let boundary = at_most(usize::MAX, limits.boundary().wrapping_sub(1))
            .saturating_add(1)
            .max(unit);
        while self.plan.is_stored || self.plan.grain != 0 {
            grain = grain.min(boundary);
            if grain >= whole {
                return;
            }
            // The tag's own limits may already keep segments within such a grain.
            let planned = if rules.is_translated || grain == boundary {
                0
            } else {
                grain
            };
            if (planned == self.plan.grain || self.plan_again(planned).is_some())
                && self.plan.is_stored
            {
                let size = self.plan.size.checked_next_multiple_of(limits.page_size);
                (need.scattered, need.grain) = (size.unwrap_or(0), grain);
                return;
            }
            grain = grain.saturating_add((grain / 2).next_multiple_of(unit));
        }
    }

    fn wait(&mut self, need: Need) -> Option<Holds> {
        let staging = self
            .mapping
            .staging()
            .filter(|_| self.plan.terms.contains(Terms::MAY_WAIT));
        let Some(staging) = staging else {
            return self.refuse(Refusal::Busy, need.whole);
        };
        Some(staging.defer(Some(self.plan), need))
    }

    /// Completes a load in the space that it has just been given.
    #[inline(never)]
    fn occupy(&mut self, staging: &Staging) -> Option<Holds> {
        let rules = self.mapping.rules();
        match staging.move_in(rules)? {
            space if !space.scattered && !rules.is_translated && self.plan.suits(space) => {
                Some(self.settle(staging))
            }
            space => self.occupy_with_care(staging, space),
        }
    }

    #[inline(never)]
    fn settle(&mut self, staging: &Staging) -> Holds {
        self.plan.settle(self.platform, self.mapping, staging)
    }

    #[inline(never)]
    fn occupy_with_care(&mut self, staging: &Staging, space: Space) -> Option<Holds> {
        let rules = self.mapping.rules();
        let undo = OnDrop(|| staging.release(rules));
        if !self.plan.suits(space) {
            let notes = space.first.notes();
            let room = match notes.len() > staging.own_copies.len() {
                true => NonNull::slice_from_raw_parts(notes.cast(), notes.len()),
                false => staging.own_copies,
            };
            self.plan.grain = 0;
            rules.report(|| Decision::Retry);
            self.plan_into(room)?;
            if self.plan.size == 0 || !self.plan.suits(space) {
                return self.stop(Stop::Inconsistent);
            }
        }
        let (mut holds, mut cursor, mut mapped_at) = (rules.bounced(), space.cursor(), None);
        if let Some(translator) = &rules.backend().translator {
            mapped_at = Some(translator.map_space(self.mapping, space, self.plan.terms)?);
            holds |= Holds::IOMMU_ENTRIES;
        }
        relocate(
            self.mapping.segments.as_mut_slice(),
            staging.copies(),
            &mut |address| {
                let offset = address & !UNPLACED.0;
                let (extent, within) = cursor.seek(offset as usize);
                mapped_at.map_or(extent.address() + within as u64, |base| base + offset)
            },
        );
        undo.disarm();
        staging.bounced.add(self.plan.bounced_bytes as u64);
        Some(sync::complete(
            self.platform,
            self.mapping,
            holds,
            self.plan.terms,
        ))
    }

    #[cold]
    fn refuse(&mut self, refusal: Refusal, size: usize) -> Option<Holds> {
        let rules = self.mapping.rules();
        let pages = size.div_ceil(rules.limits.page_size);
        self.mapping.failure = match refusal {
            Refusal::Busy => Error::WouldWait { pages },
            Refusal::Hopeless => Error::PoolTooSmall {
                pages,
                capacity: rules.bounce_capacity(),
            },
        };
        None
    }

    /// A load that is too long says so, whatever it ran into first.
    #[cold]
    fn stop<T>(&mut self, stop: Stop) -> Option<T> {
        let (rules, len) = (self.mapping.rules(), self.feed.total_len());
        self.mapping.failure = match stop {
            _ if len > rules.longest_load => Error::TooLong {
                len,
                max: rules.longest_load,
            },
            Stop::TooManySegments(needed) => Error::TooManySegments {
                needed: needed as usize,
                max: rules.limits.max_segments,
            },
            Stop::Unmapped(address) => Error::Unmapped { address },
            Stop::OutOfMemory(bytes) => Error::OutOfMemory {
                bytes: at_most(usize::MAX, bytes),
            },
            Stop::TooLong | Stop::Inconsistent => Error::Inconsistent,
        };
        None
    }
}
