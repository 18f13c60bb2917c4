//! A card from its start to its end.

use alloc::sync::Arc;
use core::{fmt, mem::ManuallyDrop};

use busdma::{Memory, Packet, PacketPool, Rejected, Tag};
use busdma_device::{Device, Interrupt};
use busdma_ring::{ReceiveRing, TransmitRing};
use kthread::Kernel;

use crate::{
    Error,
    card::Card,
    rings::{Frame, Receiver, SLOTS, Sender},
};

/// With its header, and without its CRC.
pub(crate) const LONGEST_FRAME: usize = 1514;
const PACKET_SIZE: usize = 2048;
/// For both rings, and as many again as one holds for the driver's user.
const PACKETS: usize = 3 * SLOTS;

/// A running card. It is a [`smoltcp::phy::Device`], and also moves whole [`Packet`]s with no copy.
///
/// Only attaching and dropping it allocate or sleep. Dropping it stops the card.
pub struct E1000 {
    /// `None` only during the drop.
    rings: Option<(Receiver, Sender)>,
    pool: PacketPool,
    interrupt: Interrupt,
    card: Card,
}

/// The driver's fields, borrowed apart.
pub(crate) struct Parts<'a> {
    pub(crate) receiver: &'a mut Receiver,
    pub(crate) sender: &'a mut Sender,
    pub(crate) pool: &'a PacketPool,
    pub(crate) card: &'a Card,
}

impl E1000 {
    /// Resets the card and starts it.
    ///
    /// # Errors
    ///
    /// If it is not an 82540EM, has a driver or does not answer, or if memory runs out.
    pub fn attach(device: Arc<dyn Device>, kernel: &Kernel) -> Result<Self, Error> {
        let card = Card::claim(device, kernel)?;
        card.reset()?;
        let interrupt = card.interrupt()?;

        let tag = || Tag::builder(card.device.dma_tag());
        let ring_tag = tag().alignment(16).max_segments(1).build()?;
        let receive_tag = tag().max_size(PACKET_SIZE).max_segments(1).build()?;
        let send_tag = tag().max_size(LONGEST_FRAME).max_segments(8).build()?;
        let pool = PacketPool::new(&receive_tag, PACKET_SIZE, PACKETS)?;

        let sender = Sender {
            descriptors: Memory::new(&ring_tag, SLOTS)?,
            frames: TransmitRing::new(&send_tag, SLOTS)?,
        };
        // Its buffers are loaded from the start, so nothing that can fail comes after it.
        let receiver = Receiver {
            descriptors: Memory::new(&ring_tag, SLOTS)?,
            slots: ReceiveRing::new(&receive_tag, SLOTS, || pool.take())?,
        };
        let mut driver = Self {
            rings: Some((receiver, sender)),
            pool,
            interrupt,
            card,
        };
        let parts = driver.parts();
        let (card, receiver) = (parts.card, parts.receiver);
        // SAFETY: the driver's `drop` frees the descriptors only after a reset, even in a panic.
        unsafe { card.start(&receiver.descriptors, &parts.sender.descriptors) };
        (0..SLOTS).for_each(|slot| receiver.offer(slot, card));
        Ok(driver)
    }

    /// The address that the card answers to.
    pub fn ethernet_address(&self) -> [u8; 6] {
        self.card.ethernet_address()
    }

    /// Comes when a frame has arrived or gone out.
    pub fn interrupt(&mut self) -> &mut Interrupt {
        &mut self.interrupt
    }

    /// A packet to fill, truncate and send, unless all are in use.
    pub fn packet(&mut self) -> Option<Packet> {
        self.parts().pool.take()
    }

    /// Sends `head` and then `payload` as one frame, from where they are if the card can reach them.
    ///
    /// # Errors
    ///
    /// As for [`TransmitRing::post`]. If the ring is full, try again after an interrupt.
    pub fn send(
        &mut self,
        head: Packet,
        payload: Option<Arc<[u8]>>,
    ) -> Result<(), Rejected<Frame>> {
        let Parts { sender, card, .. } = self.parts();
        sender.send((head, payload), card)
    }

    /// Takes the next frame, to keep. It stays in the ring while no other packet can take its place.
    pub fn take_frame(&mut self) -> Option<Packet> {
        let Parts {
            receiver,
            pool,
            card,
            ..
        } = self.parts();
        let (slot, len) = receiver.arrived()?;
        let mut frame = receiver.slots.swap(len, pool.take()?).ok()?;
        receiver.offer(slot, card);
        frame.truncate(len);
        Some(frame)
    }

    /// Whoever asks may need packets or descriptors, so this first takes back those that have been sent.
    pub(crate) fn parts(&mut self) -> Parts<'_> {
        let (receiver, sender) = self.rings.as_mut().expect("it is not being dropped");
        sender.reclaim();
        Parts {
            receiver,
            sender,
            pool: &self.pool,
            card: &self.card,
        }
    }
}

impl Drop for E1000 {
    fn drop(&mut self) {
        // Until it is known to have stopped, the card keeps all that it was given.
        let rings = ManuallyDrop::new(self.rings.take());
        if self.card.reset().is_ok()
            && let Some((receiver, sender)) = ManuallyDrop::into_inner(rings)
        {
            receiver.slots.finish();
            sender.frames.finish();
        }
    }
}

impl fmt::Debug for E1000 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("E1000").finish_non_exhaustive()
    }
}
