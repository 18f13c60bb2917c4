//! A submission ring and its completion ring.

use busdma::{BusAddr, Memory, Tag};

use crate::{
    Error,
    command::{Command, Completion, PAGE},
    controller::Controller,
};

/// Its user keeps fewer commands in flight than it has entries, so neither ring can overflow, and
/// the head that the controller reports need not be believed.
pub(crate) struct Rings {
    pub(crate) id: u16,
    submissions: Memory<[u32; 16]>,
    completions: Memory<[u32; 4]>,
    tail: u16,
    head: u16,
    phase: bool,
    /// The tail and the head that the controller knows.
    announced: (u16, u16),
}

impl Rings {
    pub(crate) fn new(parent: &Tag, id: u16, entries: usize) -> Result<Self, Error> {
        let tag = Tag::builder(parent).alignment(PAGE as u64).build()?;
        Ok(Self {
            id,
            submissions: Memory::new(&tag, entries)?,
            completions: Memory::new(&tag, entries)?,
            tail: 0,
            head: 0,
            phase: true,
            announced: (0, 0),
        })
    }

    pub(crate) fn entries(&self) -> u16 {
        self.submissions.len() as u16
    }

    pub(crate) fn addresses(&self) -> (BusAddr, BusAddr) {
        (self.submissions.address(), self.completions.address())
    }

    /// # Safety
    ///
    /// The memory that `command` names stays the device's until its completion, or a reset.
    pub(crate) unsafe fn push(&mut self, command: Command, id: u16) -> Result<(), Error> {
        self.submissions
            .write(self.tail.into(), command.encode(id))?;
        self.tail = (self.tail + 1) % self.entries();
        Ok(())
    }

    pub(crate) fn pop(&mut self) -> Result<Option<Completion>, Error> {
        let is_new = |last_word: u32| (u32::from_le(last_word) >> 16 & 1 != 0) == self.phase;
        let Some(entry) = (self.completions).read_if(self.head.into(), |it| &it[3], is_new)? else {
            return Ok(None);
        };
        self.head = (self.head + 1) % self.entries();
        self.phase ^= self.head == 0;
        Ok(Some(Completion(entry.map(u32::from_le))))
    }

    /// Tells the controller of everything pushed and popped since the last time.
    pub(crate) fn announce(&mut self, controller: &Controller) {
        let (tail, head) = core::mem::replace(&mut self.announced, (self.tail, self.head));
        let doorbell = 2 * usize::from(self.id);
        // SAFETY: whoever pushed the new commands vouched for them.
        unsafe {
            if head != self.head {
                controller.ring(doorbell + 1, self.head);
            }
            if tail != self.tail {
                controller.ring(doorbell, self.tail);
            }
        }
    }
}
