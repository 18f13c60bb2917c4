//! An I/O queue's rings and slots, and what is due on them.

use alloc::{collections::VecDeque, vec::Vec};
use core::{
    cell::LazyCell,
    mem,
    task::{Context, Waker},
    time::Duration,
};

use busdma::{BufferMut, Map, ObjectPool, Tag};

use crate::{
    Error, Identity,
    command::PAGE,
    controller::Controller,
    heap::try_vec,
    lifetime::End,
    request::MOST_PAGES,
    rings::Rings,
    slot::{Outcome, Request, Slot, Stage},
};

/// A controller that has died raises no interrupt, so a silent one is looked at this often.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// A controller's limits on each kind of memory.
pub(crate) struct Tags {
    parent: Tag,
    page_lists: Tag,
    data: Tag,
}

impl Tags {
    pub(crate) fn new(parent: &Tag, identity: &Identity) -> Result<Self, Error> {
        Ok(Self {
            parent: parent.clone(),
            page_lists: Tag::builder(parent)
                .alignment(8)
                .boundary(PAGE as u64)
                .build()?,
            data: Tag::builder(parent)
                .alignment(4)
                .keep_page_offset()
                .max_size(identity.max_transfer)
                .max_segments(MOST_PAGES)
                .build()?,
        })
    }
}

pub(crate) struct Io<B> {
    pub(crate) rings: Rings,
    /// Told when a deferred load has its bounce space.
    pub(crate) waker: Waker,
    slots: Vec<Slot<B>>,
    block_size: usize,
    blocks: u64,
    max_transfer: usize,
    /// The most bytes of whole pages in flight, unless that is less than one command.
    budget: usize,
    page_size: usize,
    /// The slots that wait for the budget, oldest first.
    waiting: VecDeque<usize>,
    /// When the controller last completed a command, had none, or was checked.
    last_heard: Duration,
}

impl<B: BufferMut> Io<B> {
    /// `depth` is less than 256.
    pub(crate) fn new(
        tags: &Tags,
        identity: &Identity,
        id: u16,
        depth: usize,
        budget: usize,
    ) -> Result<Self, Error> {
        // A list leaves out the first page, so its last entry is never used. Some drives take whatever
        // is in the last entry of a page for a pointer to more of the list.
        let lists = ObjectPool::new(&tags.page_lists, MOST_PAGES, depth)?;
        let mut slots = try_vec(depth)?;
        while let Some(list) = lists.take() {
            let (index, map) = (slots.len() as u8, Map::new(&tags.data)?);
            slots.push(Slot::new(index, map, list, identity.block_size));
        }
        Ok(Self {
            rings: Rings::new(&tags.parent, id, depth + 1)?,
            waker: Waker::noop().clone(),
            slots,
            block_size: identity.block_size,
            blocks: identity.blocks,
            max_transfer: tags.data.max_size(),
            budget,
            page_size: tags.data.bus().page_size(),
            waiting: try_vec(depth)?.into(),
            last_heard: Duration::ZERO,
        })
    }

    /// Whether the request is of whole blocks of the namespace.
    pub(crate) fn check(&self, request: Request) -> Result<(), Error> {
        let (len, block_size, blocks) = (request.len, self.block_size, self.blocks);
        let (first, count) = (request.first_block, (len / block_size) as u64);
        if !len.is_multiple_of(block_size) {
            Err(Error::PartialBlock { len, block_size })
        } else if first.checked_add(count).is_none_or(|end| end > blocks) {
            Err(Error::OutOfRange {
                first,
                count,
                blocks,
            })
        } else {
            Ok(())
        }
    }

    /// One that is free, or else one that will be when its abandoned request has finished.
    pub(crate) fn free_slot(&self) -> Option<usize> {
        let free = self.stages().position(|it| matches!(it, Stage::Free));
        free.or_else(|| (self.slots.iter()).position(|it| it.abandoned && it.next.is_none()))
    }

    pub(crate) fn is_idle(&self) -> bool {
        (self.slots.iter()).all(|it| matches!(it.stage, Stage::Free) || it.is_done())
    }

    /// Whether a request is unfinished that no sleeping thread would time out.
    pub(crate) fn needs_watching(&self) -> bool {
        (self.slots.iter()).any(|it| it.abandoned || it.waker.is_some() && !it.is_done())
    }

    pub(crate) fn awaits_bounce_space(&self) -> bool {
        self.stages().any(|it| matches!(it, Stage::Loading(_)))
    }

    pub(crate) fn is_done(&self, index: usize) -> bool {
        self.slots[index].is_done()
    }

    pub(crate) fn take_outcome(&mut self, index: usize) -> Option<Outcome<B>> {
        let slot = Some(&mut self.slots[index]).filter(|it| it.is_done())?;
        match mem::replace(&mut slot.stage, Stage::Free) {
            Stage::Done(outcome) => Some(outcome),
            _ => None,
        }
    }

    pub(crate) fn register(&mut self, index: usize, waker: &Waker) {
        self.slots[index].waker = Some(waker.clone());
    }

    /// The waker of a finished request, or of any, and whether there is another such.
    pub(crate) fn take_waker(&mut self, even_unfinished: bool) -> Option<(Waker, bool)> {
        let mut due = (self.slots.iter_mut()).filter(|it| {
            it.waker.is_some()
                && (even_unfinished || it.is_done() || matches!(it.stage, Stage::Free))
        });
        Some((due.next()?.waker.take()?, due.next().is_some()))
    }

    /// Gives up the outcome, and returns what there is to drop already.
    pub(crate) fn abandon(&mut self, index: usize) -> impl Sized + use<B> {
        let (outcome, slot) = (self.take_outcome(index), &mut self.slots[index]);
        slot.abandoned = outcome.is_none();
        (outcome, slot.next.take(), slot.waker.take())
    }

    pub(crate) fn begin(&mut self, index: usize, request: Request, buffer: Option<B>) {
        let slot = &mut self.slots[index];
        if slot.abandoned {
            slot.next = Some((request, buffer));
        } else {
            slot.begin(request, buffer, self.max_transfer);
            self.waiting.push_back(index);
            self.admit_waiting();
        }
    }

    /// Takes completions, and starts what can start. An error means that the controller has failed.
    pub(crate) fn service(&mut self, controller: &Controller) -> Result<(), Error> {
        let (now, timeout) = (controller.host.now(), controller.timeout);
        while let Some(completion) = self.rings.pop()? {
            let slot = self.slots.get_mut(usize::from(completion.id() & 0xff));
            if !slot.is_some_and(|slot| slot.complete(&mut self.rings, completion)) {
                return Err(Error::Controller(
                    "completed a command that is not in flight",
                ));
            }
            self.last_heard = now;
        }
        if self.is_idle() {
            self.last_heard = now;
        } else if now.saturating_sub(self.last_heard) >= CHECK_INTERVAL {
            controller.check()?;
            self.last_heard = now;
        }
        let context = &mut Context::from_waker(&self.waker);
        for (index, slot) in self.slots.iter_mut().enumerate() {
            slot.start_if_loaded(&mut self.rings, context);
            match slot.stage {
                _ if slot.deadline.is_none_or(|deadline| now < deadline) => {}
                Stage::Running(_) => return Err(controller.explain_silence(timeout)),
                Stage::Loading(_) => slot.fail(Error::NoBounceSpace(timeout), true),
                Stage::Free | Stage::Waiting(_) | Stage::Done(_) => {}
            }
            if slot.reap(self.max_transfer) {
                self.waiting.push_back(index);
            }
        }
        self.admit_waiting();
        self.rings.announce(controller);
        let deadline = LazyCell::new(|| controller.host.now().saturating_add(timeout));
        for slot in &mut self.slots {
            slot.deadline.get_or_insert_with(|| *deadline);
        }
        Ok(())
    }

    /// Fails every unfinished request.
    pub(crate) fn abort(&mut self, end: &End) {
        for slot in &mut self.slots {
            slot.fail(end.cause.clone(), end.stopped);
            if slot.reap(self.max_transfer) {
                slot.fail(end.cause.clone(), end.stopped);
            }
        }
    }

    fn admit_waiting(&mut self) {
        // A command that starts inside a page touches one more than its length needs.
        let page_size = self.page_size;
        let pinned = |slot: &Slot<B>| slot.command_len().next_multiple_of(page_size) + page_size;
        let is_loaded =
            |slot: &&Slot<B>| matches!(slot.stage, Stage::Loading(_) | Stage::Running(_));
        while let Some(&index) = self.waiting.front() {
            let in_flight: usize = self.slots.iter().filter(is_loaded).map(pinned).sum();
            let slot = &mut self.slots[index];
            if in_flight != 0 && in_flight + pinned(slot) > self.budget {
                return;
            }
            self.waiting.pop_front();
            slot.admit(&mut self.rings);
            slot.start_if_loaded(&mut self.rings, &mut Context::from_waker(&self.waker));
        }
    }

    fn stages(&self) -> impl Iterator<Item = &Stage<B>> {
        self.slots.iter().map(|slot| &slot.stage)
    }
}
