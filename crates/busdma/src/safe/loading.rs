//! A load that may be waiting for bounce space.

use core::{
    fmt,
    panic::Location,
    pin::Pin,
    task::{Context, Poll},
};

use super::{Buffer, Map, Transfer, transfer::Parts};
use crate::{DirectionFor, Error, Rejected, engine::Progress, pool::Waiter, raw::SyncOps};

/// A future for a [`Transfer`], from [`Map::load_or_wait`].
///
/// Waiting loads get their bounce space first in, first out. The waker is called by whichever unload
/// frees the space, perhaps in an interrupt handler. No executor is needed: a driver that polls can
/// use [`Waker::noop`](core::task::Waker::noop).
///
/// Dropping it cancels the load. The device has not seen the buffer, so that is freed.
#[must_use = "dropping it cancels the load"]
pub struct Loading<B, D> {
    /// `None` once it has completed.
    parts: Option<Parts<B, D>>,
    /// `None` while the load is in the queue.
    outcome: Option<Result<(), Error>>,
    location: &'static Location<'static>,
}

// Nothing in it is ever pinned.
impl<B, D> Unpin for Loading<B, D> {}

impl<B: Buffer, D: DirectionFor<B>> Loading<B, D> {
    pub(super) fn begin(mut parts: Parts<B, D>, location: &'static Location<'static>) -> Self {
        let (map, buffer) = parts.borrow();
        let progress = match map.load_shortly::<false>(buffer) {
            true => Ok(Progress::Loaded),
            false => map.load_slowly(buffer, D::DIRECTION.into(), &|_| Ok(()), location),
        };
        let waits = progress == Ok(Progress::MustWait);
        if waits {
            map.enqueue(Waiter::Future(None));
        }
        Self {
            parts: Some(parts),
            outcome: (!waits).then_some(progress.map(drop)),
            location,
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
        let known = self.outcome;
        let due =
            |parts: &mut Parts<B, D>| known.is_some() || parts.map().poll_turn(context.waker());
        let Some(mut parts) = self.parts.take_if(due) else {
            return Poll::Pending;
        };
        let (map, buffer) = parts.borrow();
        let outcome = known.unwrap_or_else(|| map.resume(buffer));
        let synced = outcome.map(|()| map.sync_whole(SyncOps::before(D::DIRECTION), self.location));
        Poll::Ready(parts.start(synced))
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
            .field("outcome", &self.outcome)
            .finish_non_exhaustive()
    }
}
