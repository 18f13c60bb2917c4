//! The two rings: the card's descriptors, and the buffers behind them.

use alloc::sync::Arc;

use busdma::{Memory, Packet, Rejected};
use busdma_ring::{ReceiveRing, TransmitRing};

use crate::{
    card::{Card, Ring},
    descriptor::{Descriptor, is_done},
};

/// Each ring has this many descriptors, and as many slots.
pub(crate) const SLOTS: usize = 64;
/// A register write is slow, so the card hears of receive slots this many at a time.
const BATCH: usize = 8;
const IN_RING: &str = "each slot has a descriptor";

/// The start of a frame, and perhaps more that is shared with its sender.
pub(crate) type Frame = (Packet, Option<Arc<[u8]>>);

pub(crate) struct Receiver {
    pub(crate) descriptors: Memory<Descriptor>,
    pub(crate) slots: ReceiveRing<Packet>,
}

impl Receiver {
    /// The next slot and the length of its frame, if one has come.
    pub(crate) fn arrived(&self) -> Option<(usize, usize)> {
        let slot = self.slots.next_slot();
        let done = self.descriptors.read_if(slot, |it| &it.status, is_done);
        Some((slot, done.expect(IN_RING)?.len.into()))
    }

    /// Describes a slot that the card does not have. Slots are offered in order.
    pub(crate) fn offer(&mut self, slot: usize, card: &Card) {
        let descriptor = Descriptor::to_fill(self.slots.segments(slot)[0]);
        self.descriptors.write(slot, descriptor).expect(IN_RING);
        if slot % BATCH == BATCH - 1 {
            // SAFETY: a slot is taken back only once `arrived` has found it done.
            unsafe { card.advance(Ring::Receive, slot) };
        }
    }
}

pub(crate) struct Sender {
    pub(crate) descriptors: Memory<Descriptor>,
    pub(crate) frames: TransmitRing<Frame>,
}

impl Sender {
    pub(crate) fn send(&mut self, frame: Frame, card: &Card) -> Result<(), Rejected<Frame>> {
        for posted in self.frames.post(frame)? {
            let (index, descriptor) = (posted.index, Descriptor::to_send(posted));
            self.descriptors.write(index, descriptor).expect(IN_RING);
        }
        // SAFETY: a frame is taken back only once `reclaim` has found it done.
        unsafe { card.advance(Ring::Transmit, self.frames.tail()) };
        Ok(())
    }

    /// Drops the frames that have gone out, which gives their packets back to the pool.
    pub(crate) fn reclaim(&mut self) {
        let status = |last| self.descriptors.read_field(last, |it| &it.status);
        let has_gone = |last| status(last).is_ok_and(is_done);
        while self.frames.reclaim(has_gone).is_some() {}
    }
}
