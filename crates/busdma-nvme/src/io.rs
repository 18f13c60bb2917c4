//! The I/O queue, and the state of each request on it.

use alloc::vec::Vec;
use core::{
    cell::LazyCell,
    mem,
    task::{Context, Poll, Waker},
    time::Duration,
};

use busdma::{BufferMut, Map, Object, ObjectPool, Tag, source::Part};

use crate::{
    Error, Failed, Identity,
    command::{self, Command, Completion, NAMESPACE},
    controller::Controller,
    heap::try_vec,
    queue::Queue,
    request::{Flight, Load, MOST_PAGES},
};

/// A controller that has died raises no interrupt, so a silent one is looked at this often.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// A flush has no buffer.
pub(crate) type Outcome<B> = Result<Option<B>, Failed<B>>;

/// A read or write, moved one command at a time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Request {
    pub(crate) write: bool,
    pub(crate) first_block: u64,
    pub(crate) len: usize,
}

enum Stage<B> {
    Free,
    Loading(Load<B>),
    /// A flush has no flight.
    Running(Option<Flight<B>>),
    Done(Outcome<B>),
}

struct Slot<B> {
    stage: Stage<B>,
    /// For loading or running. It is set by the first `service` after the stage began, which for a
    /// command is once the controller has been told of it.
    deadline: Option<Duration>,
    /// Here unless the stage has it.
    map: Option<Map>,
    page_list: Object<u64>,
    request: Request,
    /// The bytes that are done, and the most in one command.
    done: usize,
    step: usize,
    /// The high byte of the command id, so that a late duplicate does not match the next command.
    generation: u8,
}

impl<B> Slot<B> {
    fn command_len(&self) -> usize {
        self.step.min(self.request.len - self.done)
    }
}

pub(crate) struct Io<B> {
    pub(crate) queue: Queue,
    slots: Vec<Slot<B>>,
    block_size: usize,
    max_transfer: usize,
    /// Told when a deferred load has its bounce space.
    waker: Waker,
    /// When the controller last completed a command, had none, or was checked.
    last_heard: Duration,
}

impl<B: BufferMut> Io<B> {
    /// `queue` has at most 256 entries.
    pub(crate) fn new(queue: Queue, waker: Waker) -> Self {
        Self {
            queue,
            slots: Vec::new(),
            block_size: 0,
            max_transfer: 0,
            waker,
            last_heard: Duration::ZERO,
        }
    }

    /// Makes the maps and page lists, now that the controller's limits are known.
    pub(crate) fn prepare(&mut self, parent: &Tag, identity: &Identity) -> Result<(), Error> {
        let depth = usize::from(self.queue.entries()) - 1;
        let lists = Tag::builder(parent)
            .alignment(8)
            .boundary(command::PAGE as u64)
            .build()?;
        let lists = ObjectPool::new(&lists, MOST_PAGES - 1, depth)?;
        let data = Tag::builder(parent)
            .alignment(4)
            .keep_page_offset()
            .max_size(identity.max_transfer)
            .max_segments(MOST_PAGES)
            .build()?;
        (self.block_size, self.max_transfer) = (identity.block_size, data.max_size());
        self.slots = try_vec(depth)?;
        while let Some(page_list) = lists.take() {
            let (stage, map, request) = (Stage::Free, Some(Map::new(&data)?), Request::default());
            self.slots.push(Slot {
                stage,
                deadline: None,
                map,
                page_list,
                request,
                done: 0,
                step: 0,
                generation: 0,
            });
        }
        Ok(())
    }

    pub(crate) fn free_slot(&self) -> Option<usize> {
        self.slots
            .iter()
            .position(|slot| matches!(slot.stage, Stage::Free))
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.slots
            .iter()
            .all(|slot| matches!(slot.stage, Stage::Free | Stage::Done(_)))
    }

    pub(crate) fn is_done(&self, index: usize) -> bool {
        matches!(self.slots[index].stage, Stage::Done(_))
    }

    pub(crate) fn take_outcome(&mut self, index: usize) -> Option<Outcome<B>> {
        match mem::replace(&mut self.slots[index].stage, Stage::Free) {
            Stage::Done(outcome) => return Some(outcome),
            other => self.slots[index].stage = other,
        }
        None
    }

    pub(crate) fn begin(&mut self, index: usize, request: Request, buffer: B) {
        let slot = &mut self.slots[index];
        (slot.request, slot.done) = (request, 0);
        slot.step = (self.max_transfer / self.block_size).max(1) * self.block_size;
        self.load_next_part(index, buffer);
        self.start_if_loaded(index);
    }

    pub(crate) fn begin_flush(&mut self, index: usize) {
        self.run(index, Ok(Command::new(command::FLUSH, NAMESPACE)), None);
    }

    /// Takes completions, and starts what can start. An error means that the controller has failed.
    pub(crate) fn service(&mut self, controller: &Controller) -> Result<(), Error> {
        let now = controller.kernel.now();
        while let Some(completion) = self.queue.pop()? {
            self.complete(completion)?;
            self.last_heard = now;
        }
        if self.is_idle() {
            self.last_heard = now;
        } else if now.saturating_sub(self.last_heard) >= CHECK_INTERVAL {
            controller.check()?;
            self.last_heard = now;
        }
        for index in 0..self.slots.len() {
            self.start_if_loaded(index);
            let slot = &self.slots[index];
            match slot.stage {
                _ if slot.deadline.is_none_or(|deadline| now < deadline) => {}
                Stage::Running(_) => return Err(controller.explain_silence(controller.timeout)),
                Stage::Loading(_) => {
                    self.fail(index, Error::NoBounceSpace(controller.timeout), true)
                }
                Stage::Free | Stage::Done(_) => {}
            }
        }
        self.queue.announce(controller);
        let deadline = LazyCell::new(|| controller.kernel.now().saturating_add(controller.timeout));
        for slot in &mut self.slots {
            slot.deadline.get_or_insert_with(|| *deadline);
        }
        Ok(())
    }

    /// Fails every unfinished request. Unless the controller has `stopped`, it keeps what it has.
    pub(crate) fn abort(&mut self, error: &Error, stopped: bool) {
        (0..self.slots.len()).for_each(|index| self.fail(index, error.clone(), stopped));
    }

    fn fail(&mut self, index: usize, error: Error, stopped: bool) {
        let slot = &mut self.slots[index];
        let returned = match mem::replace(&mut slot.stage, Stage::Free) {
            Stage::Loading(load) => load.cancel(),
            Stage::Running(flight) => flight.filter(|_| stopped).map(Flight::finish),
            settled => return slot.stage = settled,
        };
        let (map, part) = returned.unzip();
        slot.map = slot.map.take().or(map);
        self.settle(index, Err(error), part.map(Part::into_inner));
    }

    fn complete(&mut self, completion: Completion) -> Result<(), Error> {
        let [index, generation] = completion.id().to_le_bytes();
        let slot = self
            .slots
            .get_mut(usize::from(index))
            .filter(|slot| slot.generation == generation);
        let Some((Stage::Running(flight), index)) =
            slot.map(|slot| (&mut slot.stage, index.into()))
        else {
            return Err(Error::Controller(
                "completed a command that is not in flight",
            ));
        };
        let flight = flight.take();
        match (completion.outcome(), self.take_back(index, flight)) {
            (Ok(()), Some(buffer)) => {
                self.slots[index].done += self.slots[index].command_len();
                self.load_next_part(index, buffer);
            }
            (outcome, buffer) => self.settle(index, outcome, buffer),
        }
        Ok(())
    }

    fn load_next_part(&mut self, index: usize, buffer: B) {
        let slot = &mut self.slots[index];
        let range = slot.done..slot.done + slot.command_len();
        if range.is_empty() {
            return self.settle(index, Ok(()), Some(buffer));
        }
        match Part::new(buffer, range) {
            Ok(part) => {
                let map = slot
                    .map
                    .take()
                    .expect("a slot between commands has its map");
                slot.stage = Stage::Loading(Load::begin(map, part, slot.request.write));
                slot.deadline = None;
            }
            Err(rejected) => self.settle(index, Err(rejected.error.into()), Some(rejected.value)),
        }
    }

    fn start_if_loaded(&mut self, index: usize) {
        while let Stage::Loading(load) = &mut self.slots[index].stage {
            let Poll::Ready(loaded) = load.poll(&mut Context::from_waker(&self.waker)) else {
                return;
            };
            let slot = &mut self.slots[index];
            let blocks = slot.command_len() / self.block_size;
            match loaded {
                Ok(flight) => {
                    let opcode = if slot.request.write {
                        command::WRITE
                    } else {
                        command::READ
                    };
                    let first = slot.request.first_block + (slot.done / self.block_size) as u64;
                    let command = Command::new(opcode, NAMESPACE).blocks(first, blocks);
                    let command = flight.describe(command, &mut slot.page_list);
                    self.run(index, command, Some(flight));
                }
                Err(busdma::Rejected {
                    error,
                    value: (map, part),
                }) => {
                    let page_size = map.tag().bus().page_size();
                    slot.map = Some(map);
                    match error {
                        // Try again without the pages that did not fit, or else with half the blocks.
                        busdma::Error::PoolTooSmall { pages, capacity } if blocks > 1 => {
                            let excess = pages.saturating_sub(capacity).max(1) * page_size;
                            let fewer = blocks.checked_sub(excess.div_ceil(self.block_size));
                            slot.step =
                                fewer.filter(|&it| it != 0).unwrap_or(blocks / 2) * self.block_size;
                            self.load_next_part(index, part.into_inner());
                        }
                        busdma::Error::TooManySegments { .. } if blocks > 1 => {
                            slot.step = blocks / 2 * self.block_size;
                            self.load_next_part(index, part.into_inner());
                        }
                        _ => self.settle(index, Err(error.into()), Some(part.into_inner())),
                    }
                }
            }
        }
    }

    fn run(&mut self, index: usize, command: Result<Command, Error>, flight: Option<Flight<B>>) {
        let slot = &mut self.slots[index];
        slot.generation = slot.generation.wrapping_add(1);
        let id = u16::from_le_bytes([index as u8, slot.generation]);
        // SAFETY: the slot keeps the flight and the page list until this id completes, or a reset.
        match command.and_then(|command| unsafe { self.queue.push(command, id) }) {
            Ok(()) => (slot.stage, slot.deadline) = (Stage::Running(flight), None),
            Err(error) => {
                let buffer = self.take_back(index, flight);
                self.settle(index, Err(error), buffer);
            }
        }
    }

    fn take_back(&mut self, index: usize, flight: Option<Flight<B>>) -> Option<B> {
        let (map, part) = flight?.finish();
        self.slots[index].map = Some(map);
        Some(part.into_inner())
    }

    fn settle(&mut self, index: usize, outcome: Result<(), Error>, buffer: Option<B>) {
        self.slots[index].stage = Stage::Done(match outcome {
            Ok(()) => Ok(buffer),
            Err(error) => Err(Failed { error, buffer }),
        });
    }
}
