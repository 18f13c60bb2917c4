//! Loading and unloading: giving a plan its pages and addresses, and taking them back.
//!
//! Every unsafe method here needs [exclusive use](crate::raw#one-user-at-a-time) of the map.

use core::task::Waker;

use super::{
    life::{MapState, RawMap},
    storage::State,
};
use crate::{
    base::{Direction, Error},
    event::{Operation, Site},
    plan::{Attempt, Rules, Stop, plan},
    pool::{Fifo, Queue},
    source::{Source, total_len},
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
    /// Plans a load, and places it. Returns whether the map is loaded. If not, it is deferred.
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
    ) -> Result<bool, Error> {
        let (rules, is_coherent) = memory.unwrap_or((self.tag().rules(), false));
        let (header, machine) = (self.header(), (rules, self.tag().bus().machine()));
        let is_plain = header.state.get().is_empty();
        if !is_plain {
            // SAFETY: the alias ends with the call.
            unsafe { self.alias() }.admit(caller)?;
        }
        header.direction.set(direction);
        header.is_coherent_memory.set(is_coherent);
        let mut attempt = Attempt::First;
        // SAFETY: the map is unloaded and the caller's alone, and is placed only with a plan.
        unsafe {
            loop {
                let stop = match plan(machine, header.arrays(), source, direction, attempt) {
                    Ok(false) if is_plain => break,
                    Ok(has_records) => return self.alias().place(has_records, caller),
                    Err(stop) => stop,
                };
                attempt =
                    (self.alias()).retry((attempt, stop), rules, total_len(source), caller)?;
            }
        }
        header.state.set(self.loaded_state());
        self.count_load();
        Ok(true)
    }

    /// What to try after an attempt at `len` bytes has stopped: the same with larger arrays, if they were
    /// too small for what the tag allows, and otherwise the next. An error ends the load.
    ///
    /// # Safety
    ///
    /// As for `load_for`, and the map is unloaded.
    #[inline(never)]
    unsafe fn retry(
        &self,
        (attempt, stop): (Attempt, Stop),
        rules: &Rules,
        len: usize,
        caller: Caller,
    ) -> Result<Attempt, Error> {
        let (max, most) = (rules.limits.sizes.max_size, rules.limits.sizes.max_segments);
        let (header, count) = (self.header(), self.loaded_segments().len());
        let is_full = stop == Stop::Records || (matches!(stop, Stop::Segments(_)) && count < most);
        let outcome = match is_full && (rules.worst_case.is_guess || header.is_for_memory) {
            // A load that is too long is refused as that, whatever else the planner has met first.
            _ if len > max || len == usize::MAX => Err(Error::TooLong { len, max }),
            // SAFETY: the map is the caller's alone, and an unloaded map has no loan.
            true => unsafe { header.grow(most) }.map(|()| attempt),
            false => attempt.after(stop, rules, count),
        };
        outcome.inspect_err(|error| self.after(&Operation::Load, Some(caller.0), Some(error)))
    }

    /// Tells the observer of a load, and refuses it if that says so or the map is in use.
    #[cold]
    fn admit(&self, caller: Caller) -> Result<bool, Error> {
        let mut verdict = self.before(&Operation::Load, Some(caller.0));
        if self.state() != MapState::Unloaded {
            verdict = Err(Error::AlreadyLoaded);
        }
        verdict.map_or_else(|error| self.conclude(Err(error), caller), |()| Ok(true))
    }

    /// Tells the observer how a load has ended.
    #[cold]
    #[inline(never)]
    fn conclude(&self, mut outcome: Result<bool, Error>, caller: Caller) -> Result<bool, Error> {
        if let (Err(Error::WouldWait { .. }), Some(_)) = (&outcome, caller.1) {
            outcome = Err(Error::NoLockFunction);
        }
        let is_deferred = matches!(outcome, Ok(false));
        // SAFETY: a load's caller has the map to itself, and no device has been told of a deferred one.
        let after_a_panic = OnDrop(|| _ = is_deferred.then(|| unsafe { self.release() }));
        self.after(&Operation::Load, Some(caller.0), outcome.as_ref().err());
        after_a_panic.disarm();
        outcome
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

    /// Gives a plan what it needs, or puts it in the queue. Returns whether the map is loaded.
    ///
    /// # Safety
    ///
    /// As for `load_for`, and the map has a plan that `has_records` describes.
    #[inline(never)]
    unsafe fn place(&self, has_records: bool, caller: Caller) -> Result<bool, Error> {
        let (tag, header) = (self.tag(), self.header());
        // SAFETY: the map is the caller's alone, and has no loan yet.
        let blocks = unsafe { header.arrays() }.1.map(|records| {
            (!has_records).then(|| records.clear());
            (records.blocks.as_raw(), records.pages)
        });
        // DMA memory needs no bounce space, and its maker cannot wait.
        let takes_turns = tag.rules().takes_turns && !header.is_for_memory;
        let has_lock = || tag.account().terms.lock.is_some();
        let queue = caller.1.filter(|it| !it.1 || has_lock()).map(|it| it.0);
        let mut outcome = match self.extra().zip(blocks) {
            // SAFETY: an unloaded map's loan holds nothing. The blocks lie in the map, which looks at
            // them again only when the loan has its pages, and gives it back before it is freed.
            Some((extra, blocks)) if blocks.1 != 0 || takes_turns => unsafe {
                (tag.bus().pool()).borrow(&extra.loan, blocks, queue, tag.bus())
            },
            _ => Ok(true),
        };
        match outcome {
            // SAFETY: the blocks have their pages.
            Ok(true) => outcome = unsafe { self.complete() }.map(|()| true),
            Ok(false) => self.set_state(State::DEFERRED),
            Err(_) => {}
        }
        match outcome {
            Ok(is_loaded) if !self.is_watched() => Ok(is_loaded),
            _ => self.conclude(outcome, caller),
        }
    }

    /// Gives the segments their addresses. If that fails the map is unloaded, and holds nothing.
    ///
    /// # Safety
    ///
    /// As for `load_for`, and the map has a plan whose blocks have their pages.
    unsafe fn complete(&self) -> Result<(), Error> {
        let (tag, mut state) = (self.tag(), self.loaded_state());
        // SAFETY: the map is the caller's alone and is not loaded, and its loan is not waiting.
        let (segments, records) = unsafe { self.header().arrays() };
        if let Some((extra, records)) = self.extra().zip(records) {
            state.set(State::BOUNCED | State::UNREAD, records.bounced != 0);
            if let Some(translator) = tag.bus().translator()
                && (records.bounced != 0 || !records.runs.is_empty())
            {
                self.set_state(state & State::BOUNCED);
                // SAFETY: the caller has the map to itself, and no device has been told of this load.
                let on_failure = OnDrop(|| unsafe { self.release() });
                let (on, direction) = ((tag.rules(), tag.platform()), self.direction());
                let plan = (&mut **segments, &mut *records);
                let load = Load {
                    on,
                    plan,
                    direction,
                };
                // SAFETY: the caller keeps the runs until the unload, which unmaps before it gives back
                // the blocks. An unloaded map has no range.
                unsafe { translator.map(&mut *extra.mapping.get(), load) }?;
                on_failure.disarm();
                state |= State::MAPPED;
            }
            records.address_segments(segments);
            (self.header().tally.bounced_bytes).add(records.bounced as u64);
        }
        self.set_state(state);
        self.count_load();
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
        match state.get() - State::CACHED {
            State::LOADED => state.set(State::empty()),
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

    /// # Safety
    ///
    /// The map is not loaded, and this is its drop.
    #[inline(never)]
    unsafe fn end(&mut self) {
        // SAFETY: we own the map, and no device has been told of a deferred load.
        (self.state() == MapState::Deferred).then(|| unsafe { self.unload_at(None) });
        let freed = self.header().is_for_memory.then_some(Operation::Free);
        let _ = self.observe(freed.unwrap_or(Operation::DestroyMap), None, |_| Ok(()));
        // SAFETY: it is unloaded, and this is its drop.
        unsafe { self.free() }
    }
}

impl Drop for RawMap {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the alias stands for the handle, which is not used again. A loaded map is leaked.
        (self.state() != MapState::Loaded).then(|| unsafe { self.alias().end() });
    }
}
