//! A map's states, and every move between them.
//!
//! | From | Call | To |
//! |---|---|---|
//! | Unloaded | [`Sole::load`] or [`Sole::load_by`] | Loaded; or Deferred, if it may wait and must; or Unloaded, if it fails |
//! | Unloaded | [`Sole::keep`] or [`Sole::keep_list`] | Loaded, or Unloaded |
//! | Deferred | [`Sole::resume`], once its turn has come | Loaded; or Unloaded, if it fails |
//! | Deferred | [`Sole::unload`], which cancels the load | Unloaded |
//! | Loaded | [`Sole::unload`] or [`Sole::finish`] | Unloaded |
//!
//! Any other load is refused, and any other unload does nothing. Only a loaded map can be synced. The
//! state is Unloaded while the engine works, so a panic there leaves it so, and holding nothing.

use core::{cell::Cell, marker::PhantomData, mem::ManuallyDrop, ops::Deref, task::Waker};

use super::{RawMap, Site, Sync};
use crate::{
    Direction, Error, PhysAddr, Segment, Tag,
    engine::{Feed, Holds, ListRoom, Mapping, Piece, Terms, Walk, direct},
    limits::MANY_FRAGMENTS,
    observe::Operation,
    pool::{Job, Waiter},
    port::Platform,
    source::Source,
    support::{OnDrop, lend},
};

/// A source with no more than these is listed in its caller's frame.
const FEW_FRAGMENTS: usize = 16;

/// Where a map stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MapState {
    /// It can be loaded.
    Unloaded,
    /// Its load is waiting for its turn.
    Deferred,
    /// It has segments.
    Loaded,
}

/// What the map holds, and two reasons for a call to take care. So one comparison tells a call that it has
/// nothing else to do.
pub(super) struct State(Cell<u8>);

/// Each call must first go to an observer, or look at the order of loads. This bit never changes.
const CAREFUL: u8 = 1 << 7;
/// The load is in place, and the pool, which has heard of its start, must hear of its end.
const NOTED: u8 = 1 << 6;
const UNLOADED: u8 = 0;
const IN_PLACE: u8 = Holds::SEGMENTS.bits();

impl State {
    #[inline]
    pub(super) fn new(tag: &Tag) -> Self {
        let careful = tag.bus().observer().is_some() || tag.limits().strict_order;
        Self(Cell::new(if careful { CAREFUL } else { UNLOADED }))
    }

    #[inline]
    pub(super) fn public(&self) -> MapState {
        match self.holds() {
            holds if holds.contains(Holds::SEGMENTS) => MapState::Loaded,
            Holds::PLAN => MapState::Deferred,
            _ => MapState::Unloaded,
        }
    }

    /// Whether it holds nothing, and a call needs no care.
    #[inline(always)]
    pub(super) fn is_plainly_unloaded(&self) -> bool {
        self.0.get() == UNLOADED
    }

    #[inline(always)]
    pub(super) fn is_plainly_loaded(&self) -> bool {
        self.0.get() & (CAREFUL | NOTED | IN_PLACE) == IN_PLACE
    }

    #[inline]
    pub(super) fn is_bounced(&self) -> bool {
        self.holds().contains(Holds::BOUNCE_SPACE)
    }

    /// What it holds; or if a call needs care, nothing that a load comes to.
    #[inline(always)]
    pub(super) fn holds_plainly(&self) -> Holds {
        Holds::from_bits_retain(self.0.get())
    }

    #[inline(always)]
    pub(super) fn holds(&self) -> Holds {
        Holds::from_bits_retain(self.0.get() & !(CAREFUL | NOTED))
    }

    #[inline(always)]
    fn is_careful(&self) -> bool {
        self.0.get() & CAREFUL != 0
    }

    #[inline(always)]
    fn replace(&self, holds: Holds) -> Holds {
        let before = self.holds();
        self.0.set(self.0.get() & CAREFUL | holds.bits());
        before
    }
}

/// A load, as a caller asks for it.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) terms: Terms,
    pub(crate) site: Site,
}

impl Request {
    #[inline(always)]
    pub(crate) fn new(terms: Terms, site: Site) -> Self {
        Self { terms, site }
    }

    /// What to tell the caller of a load that the engine has refused.
    #[inline]
    pub(crate) fn explain(self, failure: Error) -> Error {
        match failure {
            Error::WouldWait { .. } if self.terms.contains(Terms::LACKS_LOCK) => {
                Error::NoLockFunction
            }
            other => other,
        }
    }
}

/// What a load has come to. It is a whole word, so that a future which holds one has no padding to move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(usize)]
pub enum Outcome {
    /// It has its segments.
    Loaded,
    /// The caller must now put the map in the queue.
    Deferred,
    /// The map is unloaded, and has kept the error.
    Failed,
    /// The map has not changed.
    AlreadyLoaded,
}

#[cold]
fn failed() -> Outcome {
    Outcome::Failed
}

/// A map that the caller has [to itself](crate::raw#one-user-at-a-time).
///
/// It is the map's own pointer, so that a call which is not inlined leaves its caller's in a register.
pub(crate) struct Sole<'a>(ManuallyDrop<RawMap>, PhantomData<&'a mut RawMap>);

impl Deref for Sole<'_> {
    type Target = RawMap;

    #[inline(always)]
    fn deref(&self) -> &RawMap {
        &self.0
    }
}

impl<'a> Sole<'a> {
    /// For an owner that has deferred no callback, or that holds the tag's lock.
    #[inline(always)]
    pub(crate) fn of(map: &'a mut RawMap) -> Self {
        // SAFETY: nothing else can reach it.
        unsafe { Self::assume(map) }
    }

    /// # Safety
    ///
    /// The caller has the map to itself while it uses the result.
    #[inline(always)]
    pub(crate) unsafe fn assume(map: &'a RawMap) -> Self {
        // SAFETY: the copy is never dropped, and ends before `map` does.
        Self(
            ManuallyDrop::new(unsafe { core::ptr::read(map) }),
            PhantomData,
        )
    }

    /// # Safety
    ///
    /// The source's bytes stay allocated and in place until the unload. Each sync may read them, and a
    /// POSTREAD may write them.
    #[inline(always)]
    pub(crate) unsafe fn load(&mut self, source: &mut impl Source, request: Request) -> Outcome {
        let mut room = ListRoom::<FEW_FRAGMENTS>::new();
        // SAFETY: the caller's promise, and the map is unloaded.
        unsafe {
            let Some((feed, terms)) = room.list(source) else {
                return lend(source, |it| self.again().load_bare(it, request));
            };
            let (terms, engine) = (terms | request.terms, self.inner().engine);
            self.load_by(feed, Request { terms, ..request }, |mapping, feed| {
                engine.as_ref().load(mapping, feed, terms)
            })
        }
    }

    /// The same, with `plan` for the engine's call, unless the load needs care.
    #[inline(always)]
    pub(super) unsafe fn load_by<'f>(
        &mut self,
        feed: Feed<'f>,
        request: Request,
        plan: impl FnOnce(&mut Mapping, Feed<'f>) -> Holds,
    ) -> Outcome {
        // SAFETY: the promise to `load`, and the map is unloaded.
        unsafe {
            if self.inner().state.0.get() != UNLOADED {
                // A feed goes to a call by way of memory, so it is made anew on the far side.
                return match feed {
                    Feed::One(piece) => self.again().load_one_carefully(piece, request),
                    Feed::List(pieces) => self.again().load_list_carefully(pieces, request),
                    any => self.again().load_carefully(any, request),
                };
            }
            let holds = plan(self.mapping_mut(), feed);
            self.inner().state.0.set(holds.bits());
            self.count(holds, request.terms.contains(Terms::MAY_WAIT))
        }
    }

    /// Whether [`keep`](Self::keep) may be tried, for `len` bytes.
    #[inline(always)]
    pub(super) fn may_keep(&self, len: usize) -> bool {
        self.inner().state.is_plainly_unloaded() && direct::may_keep(self.mapping(), len)
    }

    /// Loads `len` contiguous bytes at `start` if that takes nothing but a segment. Otherwise nothing changes.
    ///
    /// # Safety
    ///
    /// As for `load`, and [`may_keep`](Self::may_keep) has allowed it.
    #[inline(always)]
    pub(super) unsafe fn keep(self, start: PhysAddr, len: usize) -> Option<&'a Segment> {
        // SAFETY: the map is unloaded.
        let (inner, segment) = (
            self.inner(),
            direct::keep(unsafe { self.mapping_mut() }, start, len)?,
        );
        inner.state.0.set(IN_PLACE);
        inner.tally.count_load(1);
        // SAFETY: it is the map's, and has just been written.
        Some(unsafe { segment.as_ref() })
    }

    /// Whether [`keep_list`](Self::keep_list) may be tried.
    #[inline(always)]
    pub(super) fn may_keep_list(&self) -> bool {
        self.inner().state.is_plainly_unloaded() && direct::may_keep_list(self.mapping())
    }

    /// The same as [`keep`](Self::keep), for a list. Returns whether it is loaded.
    #[inline(always)]
    pub(super) unsafe fn keep_list(self, platform: &impl Platform, pieces: &[Piece]) -> bool {
        // SAFETY: the map is unloaded.
        let is_kept = direct::keep_list(platform, unsafe { self.mapping_mut() }, pieces);
        if is_kept {
            self.inner().state.0.set(IN_PLACE);
            self.count(Holds::SEGMENTS, false);
        }
        is_kept
    }

    /// Bare pages that stay in place need nothing of the platform but its barrier.
    #[inline(never)]
    unsafe fn load_bare(self, source: &mut impl Source, request: Request) -> Outcome {
        // SAFETY: the promise to `load`, and the map is unloaded.
        unsafe {
            if !(self.may_keep_list() && source.keep_bare(self.mapping_mut(), 0)) {
                return self.load_unlisted(source, request);
            }
        }
        if request.terms.contains(Terms::SYNC) {
            self.engine().barrier();
        }
        self.inner().state.0.set(IN_PLACE);
        self.count(Holds::SEGMENTS, false)
    }

    #[inline(never)]
    unsafe fn load_unlisted(self, source: &mut impl Source, request: Request) -> Outcome {
        let (state, mut room) = (&self.inner().state.0, ListRoom::<MANY_FRAGMENTS>::new());
        let (feed, terms) = match room.list(source) {
            Some((feed, more)) => (feed, request.terms | more),
            None => (Feed::Any(source), request.terms),
        };
        // SAFETY: the promise to `load`, and the map is unloaded.
        unsafe {
            if state.get() != UNLOADED {
                return self.load_carefully(feed, Request { terms, ..request });
            }
            let holds = self.engine().load(self.mapping_mut(), feed, terms);
            state.set(holds.bits());
            self.count(holds, true)
        }
    }

    #[cold]
    #[inline(never)]
    unsafe fn load_one_carefully(self, piece: Piece, request: Request) -> Outcome {
        // SAFETY: the promise to `load`.
        unsafe { self.load_carefully(Feed::One(piece), request) }
    }

    #[cold]
    #[inline(never)]
    unsafe fn load_list_carefully(self, pieces: &[Piece], request: Request) -> Outcome {
        // SAFETY: the promise to `load`.
        unsafe { self.load_carefully(Feed::List(pieces), request) }
    }

    #[inline(never)]
    unsafe fn load_carefully(self, mut feed: Feed<'_>, request: Request) -> Outcome {
        let (inner, terms) = (self.inner(), request.terms - Terms::SYNC);
        let outcome = Cell::new(Outcome::AlreadyLoaded);
        // If the observer panics, a load that had to wait never reaches the queue.
        let undo = OnDrop(|| {
            if outcome.get() == Outcome::Deferred {
                inner.state.replace(Holds::empty());
            }
        });
        let _ = self.observe(Operation::Load, Some(request.site), |admitted| {
            if !inner.state.holds().is_empty() {
                return Err(Error::AlreadyLoaded);
            }
            inner.terms.set(terms);
            // DMA memory needs no bounce space, and its maker cannot wait.
            let is_behind = self.tag().rules().account.must_keep_order() && !inner.for_memory;
            // SAFETY: the promise to `load`, and the map is unloaded.
            let (engine, mapping) = (self.engine(), unsafe { self.mapping_mut() });
            // SAFETY: as above.
            let holds = admitted.map(|()| unsafe {
                match is_behind {
                    true => engine.load_any(mapping, &mut feed, terms | Terms::BEHIND),
                    false => engine.load(mapping, feed, terms),
                }
            });
            let holds = holds
                .map_err(|error| mapping.failure = error)
                .unwrap_or(Holds::empty());
            mapping.narrate(holds, terms);
            inner.state.replace(holds);
            outcome.set(self.count(holds, true));
            self.result(outcome.get())
                .map_err(|error| request.explain(error))
        });
        undo.disarm();
        if outcome.get() == Outcome::Loaded && request.terms.contains(Terms::SYNC) {
            // SAFETY: the promise to `load`.
            let _ = unsafe { self.sync_carefully(Sync::before(request.terms, request.site)) };
        }
        outcome.get()
    }

    /// Puts a deferred map in the queue. A callback may start at once on another thread, and destroy the
    /// map, so this is the last thing that its load does.
    #[inline(always)]
    pub(crate) fn enqueue(self, callback: Option<Job>) {
        let _keeps_the_pool = callback.is_some().then(|| self.tag().clone());
        if let Some(turn) = self.mapping().turn() {
            turn.enqueue(callback);
        }
    }

    /// For a load that was allowed to wait, and has not had to.
    #[inline(always)]
    pub(crate) fn note_no_wait(&self, terms: Terms) {
        let (inner, rules) = (self.inner(), self.tag().rules());
        if !inner.state.is_bounced() && rules.pool().note_start_in_place(&rules.account) {
            inner.terms.set(terms);
            inner.state.0.update(|state| state | NOTED);
        }
    }

    /// Whether a deferred map's turn has come. If not, `waker` is told when to ask again.
    #[inline]
    pub(crate) fn poll(&self, waker: &Waker) -> bool {
        self.mapping().turn().is_none_or(|turn| turn.poll(waker))
    }

    /// Completes a deferred load whose turn has come, with the PRE syncs if `sync` has them.
    ///
    /// # Safety
    ///
    /// As for `load`, with the same source.
    #[inline]
    pub(crate) unsafe fn resume(&mut self, source: &mut impl Source, sync: Request) -> Outcome {
        let (state, feed) = (&self.inner().state, &mut Feed::Any(source));
        // SAFETY: the caller's promise. The state is `Unloaded` for the engine.
        unsafe {
            if state.is_careful() {
                return self.again().resume_carefully(feed, sync);
            }
            state.0.set(UNLOADED);
            let holds = self.engine().resume(self.mapping_mut(), feed, sync.terms);
            state.0.set(holds.bits());
            self.count(holds, false)
        }
    }

    #[inline(never)]
    unsafe fn resume_carefully(self, feed: &mut Feed<'_>, sync: Request) -> Outcome {
        let (state, turn, mut outcome) =
            (&self.inner().state, self.mapping().turn(), Outcome::Failed);
        // If the observer panics first, the map is still deferred, and its unload ends the turn.
        let has_resumed = || state.holds() != Holds::PLAN;
        let _let_the_next_go = OnDrop(|| {
            turn.filter(|_| has_resumed())
                .into_iter()
                .for_each(|turn| turn.end())
        });
        let _ = self.observe(Operation::Resume, None, |_| {
            state.replace(Holds::empty());
            // SAFETY: the promise to `resume`.
            let mapping = unsafe { self.mapping_mut() };
            // SAFETY: as above.
            let holds = unsafe { self.engine().resume(mapping, feed, Terms::empty()) };
            mapping.is_narrated = false;
            state.replace(holds);
            outcome = self.count(holds, false);
            self.result(outcome)
        });
        if outcome == Outcome::Loaded && sync.terms.contains(Terms::SYNC) {
            // SAFETY: the promise to `resume`.
            let _ = unsafe { self.sync_carefully(Sync::before(sync.terms, sync.site)) };
        }
        outcome
    }

    /// Why a load did not succeed, if it did not.
    #[inline(always)]
    pub(crate) fn result(&self, outcome: Outcome) -> Result<(), Error> {
        match outcome {
            Outcome::Loaded | Outcome::Deferred => Ok(()),
            Outcome::Failed => Err(self.mapping().failure),
            Outcome::AlreadyLoaded => Err(Error::AlreadyLoaded),
        }
    }

    /// The device has finished with the segments, or has never had them.
    #[inline(always)]
    pub(crate) fn unload(self, site: Option<Site>) {
        match self.inner().state.0.get() {
            IN_PLACE => self.inner().state.0.set(UNLOADED),
            _ => self.give_back(site),
        }
    }

    /// A plan and the reasons for care are the highest states.
    #[inline(never)]
    fn give_back(self, site: Option<Site>) {
        let state = &self.inner().state;
        if state.0.get() >= Holds::PLAN.bits() {
            return self.give_back_carefully(site);
        }
        // SAFETY: the state is `Unloaded` from here on.
        unsafe { self.mapping_mut() }.release(Holds::from_bits_retain(state.0.replace(UNLOADED)));
    }

    #[cold]
    fn give_back_carefully(self, site: Option<Site>) {
        // A cancelled callback runs its owner's code as it is dropped, so that comes last.
        let (mut cancelled, rules) = (Waiter::default(), self.tag().rules());
        if self.inner().state.0.get() & NOTED != 0 {
            rules.pool().note_end_in_place(&rules.account);
        }
        let _ = self.observe(Operation::Unload, site, |_| {
            match (
                self.inner().state.replace(Holds::empty()),
                self.mapping().turn(),
            ) {
                (Holds::PLAN, Some(turn)) => turn.cancel(&mut cancelled),
                // SAFETY: the state is `Unloaded` now.
                (holds, _) => unsafe { self.mapping_mut() }.release(holds),
            }
            Ok(())
        });
    }

    /// Does the safe API's POST syncs of the first `len` bytes, and unloads.
    ///
    /// # Safety
    ///
    /// The map is loaded in `direction`, and the device has finished.
    #[inline(always)]
    pub(crate) unsafe fn finish(self, direction: Direction, len: usize, site: Site) {
        let state = &self.inner().state.0;
        // SAFETY: the caller's promise, and the one to `load`. The state is `Unloaded` for the engine.
        unsafe {
            match state.get() {
                IN_PLACE if direction.device_writes() => {
                    self.engine().barrier();
                    state.set(UNLOADED);
                }
                IN_PLACE => state.set(UNLOADED),
                NOTED.. => self.finish_carefully(direction, len, site),
                _ if direction.device_writes() => {
                    let holds = Holds::from_bits_retain(state.replace(UNLOADED));
                    self.engine().finish(self.mapping_mut(), holds, len);
                }
                _ => self.give_back(Some(site)),
            }
        }
    }

    #[cold]
    unsafe fn finish_carefully(self, direction: Direction, len: usize, site: Site) {
        // SAFETY: the promise to `finish`.
        let _ = unsafe { self.sync_carefully(Sync::after(direction, len, site)) };
        self.give_back_carefully(Some(site));
    }

    #[inline(always)]
    fn count(&self, holds: Holds, may_wait: bool) -> Outcome {
        match holds {
            _ if holds.is_empty() => failed(),
            Holds::PLAN if may_wait => Outcome::Deferred,
            _ => {
                self.inner().tally.count_load(self.loaded_segments().len());
                Outcome::Loaded
            }
        }
    }

    #[inline(always)]
    fn again(&mut self) -> Sole<'_> {
        Sole::of(&mut self.0)
    }

    #[inline(always)]
    fn inner(&self) -> &super::MapInner {
        &self.0.0
    }

    /// # Safety
    ///
    /// The state is not `Loaded` while the result is used, so nothing else looks at the mapping.
    #[inline(always)]
    #[expect(
        clippy::mut_from_ref,
        reason = "the observer is shown the map at the same time"
    )]
    unsafe fn mapping_mut(&self) -> &mut Mapping {
        // SAFETY: the caller's promise, and the one that made `self`.
        unsafe { &mut *self.inner().mapping.get() }
    }
}
