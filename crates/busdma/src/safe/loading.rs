//! A load that may be waiting for bounce space.

use core::{
    panic::Location,
    pin::Pin,
    task::{Context, Poll},
};

use super::{
    direction::DirectionFor,
    transfer::{Map, Parts, Transfer},
};
use crate::{
    base::{Error, Rejected},
    event::Site,
    map::{ALWAYS, MapState},
    source::Buffer,
    support::impl_debug,
};

/// A future for a [`Transfer`], from [`Map::load_or_wait`].
///
/// Waiting loads get their bounce space first in, first out. The waker is called once, by whichever
/// unload frees the space, perhaps in an interrupt handler. No executor is needed: a driver that polls
/// can use [`Waker::noop`](core::task::Waker::noop).
///
/// Dropping it cancels the load. The device has not seen the buffer, so that is freed.
#[must_use = "dropping it cancels the load"]
pub struct Loading<B, D> {
    /// `None` once it has completed.
    parts: Option<Parts<B, D>>,
    /// That of the load's first half.
    outcome: Result<(), Error>,
    site: Site,
}

// Nothing in it is ever pinned.
impl<B, D> Unpin for Loading<B, D> {}

impl<B: Buffer, D: DirectionFor<B>> Loading<B, D> {
    #[inline(always)]
    pub(super) fn begin(mut parts: Parts<B, D>, site: Site) -> Self {
        Self {
            outcome: parts.load(ALWAYS, site),
            parts: Some(parts),
            site,
        }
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
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(map) = self.parts.as_ref().map(|it| &it.map) else {
            return Poll::Pending;
        };
        let outcome = match map.state() {
            MapState::Deferred if !map.poll(context.waker()) => return Poll::Pending,
            // SAFETY: the parts own the map and keep its buffer, and its turn has come.
            MapState::Deferred => unsafe { map.resume() },
            // If its first half has not failed, an earlier poll has panicked.
            MapState::Unloaded => self.outcome.and(Err(Error::NotLoaded)),
            MapState::Loaded => Ok(()),
        };
        let started = (self.parts.take()).map(|it| it.start(outcome, self.site));
        started.map_or(Poll::Pending, Poll::Ready)
    }
}

impl<B, D> Drop for Loading<B, D> {
    fn drop(&mut self) {
        self.parts.take().map(|parts| parts.unload(None));
    }
}

impl_debug!(Loading<B, D>: outcome);
