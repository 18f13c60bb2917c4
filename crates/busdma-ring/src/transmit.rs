//! Buffers that wait for the device to read them.

use alloc::{collections::VecDeque, vec::Vec};
use core::fmt;

use busdma::{Buffer, Error, Map, Rejected, Segment, Tag, ToDevice, Transfer};

use crate::storage;

/// The packets in a ring of transmit descriptors, where each segment takes one descriptor.
///
/// [`post`](Self::post) a packet, write its descriptors, and tell the device the new [`tail`](Self::tail).
/// Later, [`reclaim`](Self::reclaim) the packets in the same order. One descriptor always stays unused, so that
/// the device can tell a full ring from an empty one.
#[must_use = "dropping a ring leaks the packets in it; call `finish`"]
pub struct TransmitRing<B> {
    /// Oldest first, each with its last descriptor.
    packets: VecDeque<(Transfer<B, ToDevice>, usize)>,
    /// At least one for each descriptor of `room`. The last to be used is used again, while it is in the cache.
    idle: Vec<Map>,
    len: usize,
    tail: usize,
    room: usize,
}

/// A descriptor for the driver to write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Posted {
    /// Its place in the ring.
    pub index: usize,
    /// The bytes that it stands for.
    pub segment: Segment,
    /// Whether the packet ends with it.
    pub is_last: bool,
}

impl<B: Buffer> TransmitRing<B> {
    /// An empty ring of `len` descriptors. It allocates, so it may sleep.
    ///
    /// # Errors
    ///
    /// As for [`Map::new`], or [`Error::InvalidArgument`] if `len` is less than 2.
    #[track_caller]
    pub fn new(tag: &Tag, len: usize) -> Result<Self, Error> {
        storage::check_len(len)?;
        let room = len - 1;
        let mut idle = storage::with_capacity(room)?;
        for _ in 0..room {
            idle.push(Map::new(tag)?);
        }
        Ok(Self {
            packets: storage::with_capacity(room)?.into(),
            idle,
            len,
            tail: 0,
            room,
        })
    }

    /// How many descriptors are free.
    #[inline]
    pub fn room(&self) -> usize {
        self.room
    }

    /// The descriptor after the last one that was posted.
    #[inline]
    pub fn tail(&self) -> usize {
        self.tail
    }

    /// Loads `packet`, and returns its descriptors in order.
    ///
    /// # Errors
    ///
    /// With the packet, and the ring as it was: [`Error::Exhausted`] until there is [`room`](Self::room);
    /// [`Error::TooManySegments`] if there never will be; [`Error::InvalidArgument`] if it is empty; or as
    /// for [`Map::load`].
    #[inline]
    #[track_caller]
    pub fn post(
        &mut self,
        packet: B,
    ) -> Result<impl DoubleEndedIterator<Item = Posted> + ExactSizeIterator, Rejected<B>> {
        let Some(map) = self.idle.pop() else {
            let (error, value) = (self.refusal(1), packet);
            return Err(Rejected { error, value });
        };
        let transfer = match map.load(packet, ToDevice) {
            Ok(transfer) => transfer,
            Err(Rejected { error, value }) => return Err(self.reject(error, value)),
        };
        let count = transfer.segments().len();
        if count == 0 || count > self.room {
            return Err(self.reject(self.refusal(count), transfer.finish()));
        }

        let (first, len) = (self.tail, self.len);
        let index = move |nth: usize| (first + nth).checked_sub(len).unwrap_or(first + nth);
        (self.tail, self.room) = (index(count), self.room - count);
        self.packets.push_back((transfer, index(count - 1)));
        let segments = self.packets[self.packets.len() - 1].0.segments();
        Ok(
            (segments.iter().enumerate()).map(move |(nth, &segment)| Posted {
                index: index(nth),
                segment,
                is_last: nth == count - 1,
            }),
        )
    }

    /// Takes back the oldest packet, if there is one and `is_done` says so of its last descriptor.
    #[inline]
    #[track_caller]
    pub fn reclaim(&mut self, is_done: impl FnOnce(usize) -> bool) -> Option<B> {
        self.packets.front().filter(|(_, last)| is_done(*last))?;
        let (transfer, _) = self.packets.pop_front()?;
        self.room += transfer.segments().len();
        let (map, packet) = transfer.finish();
        self.idle.push(map);
        Some(packet)
    }

    /// Unloads and drops every packet, once the device has stopped.
    #[track_caller]
    pub fn finish(mut self) {
        while self.reclaim(|_| true).is_some() {}
    }

    fn reject(&mut self, error: Error, (map, value): (Map, B)) -> Rejected<B> {
        self.idle.push(map);
        Rejected { error, value }
    }

    /// Why a packet of `needed` segments does not go in.
    #[cold]
    fn refusal(&self, needed: usize) -> Error {
        let max = self.len - 1;
        match needed {
            0 => Error::InvalidArgument {
                name: "a packet's length",
                value: 0,
                expected: "at least 1",
            },
            _ if needed > max => Error::too_many_segments(needed, max),
            _ => Error::Exhausted {
                resource: "transmit descriptors",
                limit: max as u64,
            },
        }
    }
}

impl<B> fmt::Debug for TransmitRing<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransmitRing")
            .field("len", &self.len)
            .field("tail", &self.tail)
            .field("room", &self.room)
            .finish_non_exhaustive()
    }
}
