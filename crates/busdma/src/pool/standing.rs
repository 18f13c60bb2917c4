//! When a tag may go ahead of another tag's waiter.
//!
//! Holding everybody back is what serves a large waiter: the others' loads end, and the space adds
//! up. But a receive ring frees a buffer only after it has loaded the next, so holding it back frees
//! nothing, and would stop it for good. From outside the two look alike, and there is no clock. So a
//! tag that keeps asking while no space comes back gets passes. A pass is an exchange: it is good for
//! one load, and the next is not good until one of the tag's loads has ended. Each set of passes takes
//! twice as much asking as the last, so that a tag whose loads do end by themselves lets the waiter in.

/// The asking that the first passes take. A refusal costs a driver a packet, and a poll costs little.
const PATIENCE: u32 = 64;
const REFUSAL: u32 = 16;
const POLL: u32 = 1;
/// The most asking that passes take: from a ring that only exchanges, and from any other tag.
const RING_PATIENCE: u32 = 16 * REFUSAL;
const UTMOST_PATIENCE: u32 = 4096 * REFUSAL;
pub(super) const PASSES: u32 = 128;

/// What has happened in some arenas. The counts wrap.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    pub(super) waiters_served: u32,
    /// Not counting those that end an exchange.
    pub(super) loads_ended: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Asking {
    /// By a load that may not wait.
    Refusal,
    /// By a load that is waiting.
    Poll,
}

/// One tag's record, since it last got space with nobody in its way.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    seen: Progress,
    asked: u32,
    /// How often the patience has doubled.
    doublings: u8,
    passes: u8,
    /// The next load to end may be one that the last to start has replaced.
    exchanging: bool,
    /// Since its last turn the tag has shown that its loads end by themselves.
    draining: bool,
    /// A load has started since the last one ended.
    has_started: bool,
}

impl Standing {
    /// That of a tag whose waiter has been served in its turn.
    pub(super) const SERVED: Self = Self {
        seen: Progress {
            waiters_served: 0,
            loads_ended: 0,
        },
        asked: 0,
        doublings: 0,
        passes: 0,
        exchanging: true,
        draining: false,
        has_started: true,
    };

    pub(super) fn is_draining(self) -> bool {
        self.draining
    }
    pub(super) fn may_pass(self) -> bool {
        self.passes != 0 && !self.exchanging
    }

    pub(super) fn start_load(&mut self) {
        self.has_started = true;
    }

    /// It gives no space back, but it is the end that the last start made room for.
    pub(super) fn end_in_place(&mut self) {
        self.has_started = false;
    }

    pub(super) fn pass(&mut self) {
        (self.passes, self.exchanging, self.draining) = (self.passes - 1, true, false);
    }

    /// A load has ended, and another joins a line that has not emptied. A ring has only its one spare there.
    pub(super) fn requeue(&mut self) {
        self.draining = true;
    }

    /// One of the tag's loads has ended. Returns whether that completes an exchange.
    pub(super) fn end_load(&mut self, somebody_waits: bool) -> bool {
        let is_replaced = core::mem::take(&mut self.has_started);
        self.draining |= somebody_waits && !self.exchanging && !is_replaced;
        core::mem::take(&mut self.exchanging)
    }

    /// The tag asks for space in arenas that a waiter wants, and that have made this much `progress`.
    pub(super) fn ask(&mut self, how: Asking, progress: Progress) {
        if self.may_pass() {
            return;
        }
        let seen = core::mem::replace(&mut self.seen, progress);
        let queue_moved = seen.waiters_served != progress.waiters_served;
        // A load that may not wait has no place in the queue, so its turn comes when the queue moves.
        let has_its_turn = queue_moved && self.asked != 0 && how == Asking::Refusal;
        let wants_more = core::mem::take(&mut self.passes) != 0;
        if queue_moved {
            self.doublings = 0;
        } else if wants_more && PATIENCE << self.doublings < UTMOST_PATIENCE {
            self.doublings += 1;
        }
        if seen.loads_ended != progress.loads_ended {
            self.asked = 0;
        }
        let (weight, ceiling) = match how {
            Asking::Refusal => (REFUSAL, RING_PATIENCE),
            Asking::Poll => (POLL, UTMOST_PATIENCE),
        };
        self.asked += weight;
        let patience = PATIENCE << self.doublings;
        if has_its_turn || self.asked > patience {
            (self.asked, self.passes, self.exchanging) = (0, PASSES as u8, false);
            self.doublings += u8::from(patience < ceiling);
        }
    }
}
