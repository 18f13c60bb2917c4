//! The card, as smoltcp sees it.

#![expect(
    missing_debug_implementations,
    reason = "only smoltcp holds the tokens"
)]

use busdma::{Packet, PacketPool};
use smoltcp::{
    phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken},
    time::Instant,
};

use crate::{
    E1000,
    card::Card,
    driver::{LONGEST_FRAME, Parts},
    rings::{Receiver, Sender},
};

/// A frame that has come, and that smoltcp reads where it lies.
pub struct Arrival<'a> {
    receiver: &'a mut Receiver,
    card: &'a Card,
    slot: usize,
    len: usize,
}

impl RxToken for Arrival<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        let result = self.receiver.slots.recycle(self.len, |frame| read(frame));
        self.receiver.offer(self.slot, self.card);
        result
    }
}

/// A packet for smoltcp to write, and room to send it.
pub struct Departure<'a> {
    sender: &'a mut Sender,
    card: &'a Card,
    packet: Packet,
}

impl<'a> Departure<'a> {
    fn new(sender: &'a mut Sender, pool: &PacketPool, card: &'a Card) -> Option<Self> {
        let packet = pool.take().filter(|_| sender.frames.room() > 0)?;
        Some(Self {
            sender,
            card,
            packet,
        })
    }
}

impl TxToken for Departure<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(mut self, len: usize, write: F) -> R {
        self.packet.truncate(len);
        let result = write(&mut self.packet);
        // Only an IOMMU can fail this load. smoltcp takes no error, so the frame is lost as on a wire.
        _ = self.sender.send((self.packet, None), self.card);
        result
    }
}

impl Device for E1000 {
    type RxToken<'a> = Arrival<'a>;
    type TxToken<'a> = Departure<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Arrival<'_>, Departure<'_>)> {
        let Parts {
            receiver,
            sender,
            pool,
            card,
        } = self.parts();
        let (slot, len) = receiver.arrived()?;
        let reply = Departure::new(sender, pool, card)?;
        Some((
            Arrival {
                receiver,
                card,
                slot,
                len,
            },
            reply,
        ))
    }

    fn transmit(&mut self, _: Instant) -> Option<Departure<'_>> {
        let Parts {
            sender, pool, card, ..
        } = self.parts();
        Departure::new(sender, pool, card)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ethernet;
        capabilities.max_transmission_unit = LONGEST_FRAME;
        capabilities
    }
}
