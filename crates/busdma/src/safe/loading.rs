//! A load that may be waiting for bounce space.

use core::{
    fmt,
    panic::Location,
    pin::Pin,
    task::{Context, Poll},
};

use super::{DirectionFor, Map, Transfer, transfer::Parts};
use crate::{
    Buffer, Rejected,
    engine::Terms,
    map::{Outcome, Request},
};

/// A future for a [`Transfer`], from [`Map::load_or_wait`].
///
/// Waiting loads get their bounce space first in, first out. The waker is called by whichever unload
/// frees the space, perhaps in an interrupt handler, and may be called early if another tag's load is
/// ahead. No executor is needed: a driver that polls can use [`Waker::noop`](core::task::Waker::noop).
///
/// Dropping it cancels the load. The device has not seen the buffer, so that is freed.
#[must_use = "dropping it cancels the load"]
pub struct Loading<B, D> {
    /// `None` once it has completed.
    parts: Option<Parts<B, D>>,
    outcome: Outcome,
    location: &'static Location<'static>,
}

// Nothing in it is ever pinned.
impl<B, D> Unpin for Loading<B, D> {}

impl<B: Buffer, D: DirectionFor<B>> Loading<B, D> {
    #[inline(always)]
    pub(super) fn begin(mut parts: Parts<B, D>, location: &'static Location<'static>) -> Self {
        let outcome = parts.load(Terms::MAY_WAIT, location);
        let mut loading = Self {
            parts: Some(parts),
            outcome,
            location,
        };
        // Joining the queue may run a waker, and if that panics the drop must cancel the load.
        match (outcome, loading.parts.as_mut().map(Parts::borrow)) {
            (Outcome::Deferred, Some((map, _))) => map.enqueue(None),
            (Outcome::Loaded, Some((map, _))) => map.note_no_wait(Parts::<B, D>::TERMS),
            _ => {}
        }
        loading
    }

    /// Gives up the load. Returns `None` if the future has already completed.
    #[track_caller]
    pub fn cancel(mut self) -> Option<(Map, B)> {
        Some(self.parts.take()?.unload(Some(Location::caller())))
    }
}

impl<B: Buffer, D: DirectionFor<B>> Future for Loading<B, D> {
    type Output = Result<Transfer<B, D>, Rejected<(Map, B)>>;

    /// After it has completed, it stays pending.
    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Self {
            parts: slot,
            outcome,
            location,
        } = &mut *self;
        let Some(parts) = slot else {
            return Poll::Pending;
        };
        if *outcome == Outcome::Deferred {
            let sync = Request::new(Parts::<B, D>::TERMS | Terms::SYNC, location);
            let (mut map, buffer) = parts.borrow();
            if !map.poll(context.waker()) {
                return Poll::Pending;
            }
            // SAFETY: as in `Parts::load`.
            *outcome = unsafe { map.resume(buffer, sync) };
        } else if *outcome == Outcome::Loaded {
            parts.hand_over(location);
        }
        let outcome = *outcome;
        match slot.take() {
            Some(parts) if outcome == Outcome::Loaded => Poll::Ready(parts.start(Outcome::Loaded)),
            parts => parts.map_or(Poll::Pending, |parts| Poll::Ready(parts.start(outcome))),
        }
    }
}

impl<B, D> Drop for Loading<B, D> {
    fn drop(&mut self) {
        if let Some(parts) = self.parts.take() {
            parts.unload(None);
        }
    }
}

impl<B, D> fmt::Debug for Loading<B, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loading")
            .field("state", &self.parts.as_ref().map(|it| it.map().state()))
            .finish_non_exhaustive()
    }
}
