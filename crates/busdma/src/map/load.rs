//! Loading and unloading: giving a plan its pages and addresses, and taking them back.
//!
//! Every unsafe method here needs [exclusive use](crate::raw#one-user-at-a-time) of the map.

use core::{mem::ManuallyDrop, task::Waker};

use super::{
    life::{MapState, RawMap},
    storage::State,
};
use crate::{
    base::{Direction, Error},
    event::{Moment, Operation, Site},
    plan::{Attempt, Rules, Stop, plan},
    pool::{Fifo, Loan, Queue},
    source::{Source, sum_of_lengths},
    support::OnDrop,
    translation::Load,
};

/// What a load does if it cannot have its bounce space now. With `None` it is refused.
pub(crate) type Wait = Option<&'static Waiting>;
pub(crate) const ALWAYS: Wait = Some(&Waiting(&Fifo, false));
pub(super) const WITH_LOCK: Wait = Some(&Waiting(&Fifo, true));

/// The queue that a load joins, and whether its tag then needs a lock to run a callback under.
pub(crate) struct Waiting(&'static dyn Queue, bool);

/// Who asks for a load.
type Caller = (Site, Wait);

impl RawMap {
    /// Plans a load, and places it. The map is then loaded or deferred.
    ///
    /// DMA `memory` has rules of its own, which are the tag's but perhaps for their sizes, and says
    /// whether it is coherent for every device.
    ///
    /// # Safety
    ///
    /// The caller has exclusive use of the map. The source's bytes stay allocated and in place until the
    /// unload. Each sync may read them, and a POSTREAD may write them.
    #[inline(always)]
    pub(crate) unsafe fn load_for(
        &self,
        caller: Caller,
        source: &mut impl Source,
        direction: Direction,
        memory: Option<(&Rules, bool)>,
    ) -> Result<(), Error> {
        let (rules, is_coherent) = memory.unwrap_or((self.tag().rules(), false));
        let header = self.header();
        if !header.state.get().is_empty() {
            // SAFETY: the alias ends with the call.
            unsafe { self.alias() }.admit(caller.0)?;
        }
        header.direction.set(direction);
        header.is_coherent_memory.set(is_coherent);
        let (mut terms, mut has_records) = ((rules, direction, Attempt::First), false);
        // SAFETY: the map is unloaded and the caller's alone, and is placed only with a plan.
        unsafe {
            while let Err(stop) = plan(terms, header.arrays(), source, &mut has_records) {
                let len = sum_of_lengths(source.fragments());
                terms.2 = self.alias().retry((terms.2, stop), rules, len, caller.0)?;
                has_records = false;
            }
            if has_records || !header.state.get().is_empty() {
                return self.alias().place(has_records, caller);
            }
        }
        header.state.set(self.loaded_state());
        self.count_load();
        Ok(())
    }

    /// What to try after an attempt at `len` bytes has stopped: the same with larger arrays, if they were
    /// too small for what the tag allows, and otherwise the next. An error ends the load.
    ///
    /// # Safety
    ///
    /// As for `load_for`, and the map is unloaded.
    #[cold]
    #[inline(never)]
    unsafe fn retry(
        &self,
        (attempt, stop): (Attempt, Stop),
        rules: &Rules,
        len: usize,
        site: Site,
    ) -> Result<Attempt, Error> {
        let (max, most) = (rules.limits.sizes.max_size, rules.limits.sizes.max_segments);
        // SAFETY: the map is the caller's alone, and unloaded.
        let (header, plan) = (self.header(), unsafe { self.header().arrays() });
        let is_full = stop == Stop::Records || (stop == Stop::Segments && plan.0.len() < most);
        let outcome = match is_full && (rules.worst_case.is_guess || header.is_for_memory) {
            // A load that is too long is refused as that, whatever else the planner has met first.
            _ if len > max || len == usize::MAX => Err(Error::TooLong { len, max }),
            // SAFETY: the map is the caller's alone, and an unloaded map has no loan.
            true => unsafe { header.grow(most) }.map(|()| attempt),
            false => attempt.after(stop, rules, plan),
        };
        outcome.inspect_err(|error| self.conclude(Some(error), site))
    }

    /// Tells the observer of a load, and refuses it if that says so or the map is in use.
    #[cold]
    fn admit(&self, site: Site) -> Result<(), Error> {
        let mut verdict = self.tell(&Operation::Load, Some(site), Moment::Before);
        if self.state() != MapState::Unloaded {
            verdict = Err(Error::AlreadyLoaded);
        }
        verdict.inspect_err(|error| self.conclude(Some(error), site))
    }

    /// Tells the observer how a load has ended.
    #[cold]
    #[inline(never)]
    fn conclude(&self, error: Option<&Error>, site: Site) {
        let is_deferred = error.is_none() && self.state() == MapState::Deferred;
        // SAFETY: a load's caller has the map to itself, and no device has been told of a deferred one.
        let after_a_panic = OnDrop(|| _ = is_deferred.then(|| unsafe { self.release() }));
        let _ = self.tell(&Operation::Load, Some(site), Moment::After(error));
        after_a_panic.disarm();
    }

    /// What a map holds when it is loaded in place.
    #[inline]
    fn loaded_state(&self) -> State {
        match self.tag().is_coherent() || self.header().is_coherent_memory.get() {
            true => State::LOADED,
            false => State::LOADED | State::CACHED,
        }
    }

    #[inline]
    fn count_load(&self) {
        let tally = &self.header().tally;
        tally.loads.add(1);
        tally.segments.add(self.loaded_segments().len() as u64);
    }

    /// Gives a plan what it needs, or puts it in the queue.
    ///
    /// # Safety
    ///
    /// As for `load_for`, and the map has a plan that `has_records` describes.
    #[inline(never)]
    unsafe fn place(&self, has_records: bool, caller: Caller) -> Result<(), Error> {
        // SAFETY: the map is the caller's alone, and its loan holds nothing. The blocks lie in the map, which
        // looks at them again only when the loan has its pages, and gives it back before it is freed.
        unsafe {
            let mut is_served = true;
            if let Some((extra, records)) = self.extra().zip(self.header().arrays().1) {
                (!has_records).then(|| records.clear());
                let (loan, pages) = (&extra.loan, records.pages());
                is_served = loan.unpark(records.blocks.as_raw(), pages)
                    || self.alias().borrow(loan, pages, caller)?;
            }
            match is_served {
                true => {
                    (self.complete()).inspect_err(|it| self.alias().conclude(Some(it), caller.0))?
                }
                false => self.set_state(State::DEFERRED),
            }
            (self.is_watched()).then(|| self.alias().conclude(None, caller.0));
        }
        Ok(())
    }

    /// Asks the pool for a plan's pages, or only for its turn. Returns whether it has them. If not, the
    /// loan is waiting. An error ends the load.
    ///
    /// # Safety
    ///
    /// As for `place`, and the loan has just been given the plan's blocks.
    #[inline(never)]
    unsafe fn borrow(&self, loan: &Loan, pages: usize, caller: Caller) -> Result<bool, Error> {
        let (tag, bus) = (self.tag(), self.tag().bus());
        // DMA memory needs no bounce space, and its maker cannot wait.
        if pages == 0 && (!tag.rules().takes_turns || self.header().is_for_memory) {
            return Ok(true);
        }
        let queue = (caller.1).filter(|it| !it.1 || tag.account().terms.lock.is_some());
        // SAFETY: the caller has the map to itself, and the loan has its blocks.
        let error = match unsafe { bus.pool().borrow(loan, queue.map(|it| it.0), bus) } {
            Ok(is_served) => return Ok(is_served),
            Err(Error::WouldWait { .. }) if caller.1.is_some() => Error::NoLockFunction,
            Err(error) => error,
        };
        self.conclude(Some(&error), caller.0);
        Err(error)
    }

    /// Gives the segments their addresses. If that fails the map is unloaded, and holds nothing.
    ///
    /// # Safety
    ///
    /// As for `load_for`, and the map has a plan whose blocks have their pages.
    #[inline(always)]
    unsafe fn complete(&self) -> Result<(), Error> {
        let mut state = self.loaded_state();
        // SAFETY: the map is the caller's alone and is not loaded, and its loan is not waiting.
        if let (segments, Some(records)) = unsafe { self.header().arrays() } {
            let (rules, bounces) = (self.tag().rules(), records.bounced != 0);
            bounces.then(|| state |= State::BOUNCED | State::UNREAD);
            if rules.is_translated && (bounces || !records.runs.is_empty()) {
                self.set_state(state & State::BOUNCED);
                let load = (rules, self.direction(), &mut **segments, &mut *records);
                // SAFETY: the caller's conditions are this call's, and the state says what the map holds.
                unsafe { self.alias().map_addresses(load) }?;
                state |= State::MAPPED;
            }
            records.address_segments(segments);
            (self.header().tally.bounced_bytes).add(records.bounced as u64);
        }
        self.set_state(state);
        self.count_load();
        Ok(())
    }

    /// Gives the map's plan its range of IOMMU addresses, or else releases what the map holds.
    ///
    /// # Safety
    ///
    /// As for `complete`.
    #[inline(never)]
    unsafe fn map_addresses(&self, load: Load) -> Result<(), Error> {
        // SAFETY: the caller has the map to itself, and no device has been told of this load.
        let (tag, on_failure) = (self.tag(), OnDrop(|| unsafe { self.release() }));
        if let Some((it, extra)) = tag.bus().translator().zip(self.extra()) {
            // SAFETY: the caller keeps the runs until the unload, which unmaps before it gives back the
            // blocks. An unloaded map has no range.
            unsafe { it.map(&mut *extra.mapping.get(), load) }?;
        }
        on_failure.disarm();
        Ok(())
    }

    /// Whether a deferred map's turn has come. If not, `waker` is woken when it does.
    #[inline]
    pub(crate) fn poll(&self, waker: &Waker) -> bool {
        let bus = self.tag().bus();
        (self.extra()).is_none_or(|it| bus.pool().poll(&it.loan, waker, bus))
    }

    /// Completes a deferred load whose turn has come.
    ///
    /// # Safety
    ///
    /// As for `load_for`, and the pool has served the map's loan.
    #[inline(never)]
    pub(crate) unsafe fn resume(&self) -> Result<(), Error> {
        let (bus, extra) = (self.tag().bus(), self.extra().ok_or(Error::NotLoaded)?);
        let _let_the_next_go = OnDrop(|| bus.pool().end_turn(&extra.loan, bus));
        self.observe(Operation::Resume, None, |_| {
            self.set_state(State::empty());
            bus.pool().accept(&extra.loan, bus)?;
            // SAFETY: the caller has the map to itself, and `accept` has found that it has its pages.
            unsafe { self.complete() }
        })
    }

    /// Ends the mapping, or cancels a deferred load.
    ///
    /// # Safety
    ///
    /// The caller has exclusive use of the map, and the device has finished with its segments.
    #[inline]
    pub(crate) unsafe fn unload_at(&self, site: Option<Site>) {
        let state = &self.header().state;
        match state.get() {
            plain if (State::LOADED | State::CACHED).contains(plain) => state.set(State::empty()),
            // SAFETY: the caller's conditions are this call's.
            other if other.contains(State::WATCHED) => unsafe { self.alias().unload_watched(site) },
            // SAFETY: the caller's conditions are this call's.
            _ => unsafe { self.alias().release() },
        }
    }

    /// # Safety
    ///
    /// As for `unload_at`.
    #[cold]
    unsafe fn unload_watched(&self, site: Option<Site>) {
        let _ = self.observe(Operation::Unload, site, |_| {
            // SAFETY: the caller has the map to itself, and its device has finished.
            unsafe { self.release() };
            Ok(())
        });
    }

    /// Gives back whatever the map holds.
    ///
    /// # Safety
    ///
    /// As for `unload_at`.
    #[inline(never)]
    unsafe fn release(&self) {
        let (state, bus) = (self.header().state.get(), self.tag().bus());
        self.set_state(State::empty());
        let Some(extra) = self.extra() else { return };
        if state.contains(State::DEFERRED) {
            return bus.lock().cancel(&extra.loan);
        }
        if let (true, Some(translator)) = (state.contains(State::MAPPED), bus.translator()) {
            // SAFETY: the map is the caller's alone.
            translator.unmap(self.tag().platform(), unsafe { &mut *extra.mapping.get() });
        }
        if state.contains(State::BOUNCED) {
            bus.pool().give_back(&extra.loan, bus);
        }
    }
}

/// # Safety
///
/// This is the map's drop.
#[inline(never)]
unsafe fn end(mut map: ManuallyDrop<RawMap>) {
    match map.state() {
        MapState::Loaded => return,
        // SAFETY: we own the map, and no device has been told of a deferred load.
        MapState::Deferred => unsafe { map.unload_at(None) },
        MapState::Unloaded => {}
    }
    let freed = map.header().is_for_memory.then_some(Operation::Free);
    let _ = map.observe(freed.unwrap_or(Operation::DestroyMap), None, |_| Ok(()));
    // SAFETY: it is unloaded, and this is its drop.
    unsafe { map.free() }
}

impl Drop for RawMap {
    /// It is one call by value, so that whatever owns the map can stay in registers.
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the alias stands for the handle, which is not used again.
        unsafe { end(self.alias()) }
    }
}
