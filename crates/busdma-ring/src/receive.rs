//! Buffers that wait for the device to fill them.

use alloc::vec::Vec;
use core::{fmt, mem, ops::DerefMut};

use busdma::{BufferMut, Error, Fill, Map, Rejected, Segment, Tag, Transfer};

use crate::storage;

/// A loaded buffer for each receive descriptor. The device fills them in order.
///
/// When the descriptor of the [next slot](Self::next_slot) says that it is done, take the bytes with
/// [`recycle`](Self::recycle) or the buffer with [`swap`](Self::swap). Either leaves the slot loaded, so the
/// ring never runs dry. Then write the descriptor again, from the slot's [`segments`](Self::segments).
///
/// The buffers are loaded as [`Fill`], which says what they hold if the device overstates a length.
#[must_use = "dropping a ring leaks its buffers; call `finish`"]
pub struct ReceiveRing<B> {
    slots: Vec<Transfer<B, Fill>>,
    next: usize,
    /// A fresh buffer is loaded here first, so that a failure leaves the old one where it was. It is
    /// `None` only during that load.
    spare: Option<Map>,
}

impl<B: BufferMut> ReceiveRing<B> {
    /// Loads `len` buffers from `buffer`. It allocates, so it may sleep.
    ///
    /// # Errors
    ///
    /// As for [`Map::new`] and [`Map::load`]; [`Error::Exhausted`] if `buffer` runs out; or
    /// [`Error::InvalidArgument`] if `len` is less than 2. The buffers so far are dropped.
    #[track_caller]
    pub fn new(
        tag: &Tag,
        len: usize,
        mut buffer: impl FnMut() -> Option<B>,
    ) -> Result<Self, Error> {
        storage::check_len(len)?;
        let mut ring = Self {
            slots: storage::with_capacity(len)?,
            next: 0,
            spare: Some(Map::new(tag)?),
        };
        while ring.slots.len() < len {
            if let Err(error) = ring.add(tag, buffer()) {
                ring.finish();
                return Err(error);
            }
        }
        Ok(ring)
    }

    #[track_caller]
    fn add(&mut self, tag: &Tag, buffer: Option<B>) -> Result<(), Error> {
        let buffer = buffer.ok_or(Error::Exhausted {
            resource: "buffers for a receive ring",
            limit: self.slots.len() as u64,
        })?;
        self.slots.push(Map::new(tag)?.load(buffer, Fill)?);
        Ok(())
    }

    /// The slot that the device fills next.
    #[inline]
    pub fn next_slot(&self) -> usize {
        self.next
    }

    /// Where the device finds a slot's buffer. A slot that the ring does not have has no segments.
    #[inline]
    pub fn segments(&self, slot: usize) -> &[Segment] {
        self.slots.get(slot).map_or(&[], Transfer::segments)
    }

    /// Lends `read` the first `len` bytes of the next slot, hands the buffer back to the device at the same
    /// segments, and moves on. A `len` that is too large counts as the whole buffer.
    ///
    /// If `read` panics, the device gets the buffer back all the same, and the ring does not move on.
    #[inline]
    #[track_caller]
    pub fn recycle<R>(&mut self, len: usize, read: impl FnOnce(&mut [u8]) -> R) -> R
    where
        B: DerefMut<Target = [u8]>,
    {
        let after = self.after_next();
        let result = self.slots[self.next].lend_first(len, |bytes| {
            let len = len.min(bytes.len());
            read(&mut bytes[..len])
        });
        self.next = after;
        result
    }

    /// Loads `fresh` into the next slot, moves on, and returns the buffer that was there. The device has
    /// written its first `len` bytes, as for [`Transfer::finish_first`].
    ///
    /// # Errors
    ///
    /// As for [`Map::load`], with `fresh`. The slot and its bytes are as they were, to
    /// [`recycle`](Self::recycle) or to try again.
    #[inline]
    #[track_caller]
    pub fn swap(&mut self, len: usize, fresh: B) -> Result<B, Rejected<B>> {
        let spare = self.spare.take().expect("an earlier load has panicked");
        match spare.load(fresh, Fill) {
            Ok(fresh) => {
                let old = mem::replace(&mut self.slots[self.next], fresh);
                let (map, filled) = old.finish_first(len);
                (self.spare, self.next) = (Some(map), self.after_next());
                Ok(filled)
            }
            Err(Rejected {
                error,
                value: (map, value),
            }) => {
                self.spare = Some(map);
                Err(Rejected { error, value })
            }
        }
    }

    /// Unloads and drops every buffer, once the device has stopped.
    #[track_caller]
    pub fn finish(self) {
        for transfer in self.slots {
            transfer.finish_first(0);
        }
    }

    #[inline]
    fn after_next(&self) -> usize {
        let after = self.next + 1;
        if after == self.slots.len() { 0 } else { after }
    }
}

impl<B> fmt::Debug for ReceiveRing<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReceiveRing")
            .field("len", &self.slots.len())
            .field("next", &self.next)
            .finish_non_exhaustive()
    }
}
