//! One request, from its submission until its outcome is taken.

use core::{
    mem,
    task::{Context, Poll, Waker},
    time::Duration,
};

use busdma::{BufferMut, Map, Object, Rejected, source::Part};

use crate::{
    Error, Failed,
    command::{self, Command, Completion, NAMESPACE, RETRIES},
    request::{Flight, Load},
    rings::Rings,
};

/// A flush has no buffer.
pub(crate) type Outcome<B> = Result<Option<B>, Failed<B>>;

/// A read or write, moved one command at a time. The default is a flush.
#[derive(Clone, Copy, Default)]
pub(crate) struct Request {
    pub(crate) write: bool,
    pub(crate) first_block: u64,
    pub(crate) len: usize,
}

pub(crate) enum Stage<B> {
    Free,
    /// Too many bytes are in flight. A flush has no buffer.
    Waiting(Option<B>),
    /// It may be waiting for bounce space.
    Loading(Load<B>),
    /// A flush has no flight.
    Running(Option<Flight<B>>),
    Done(Outcome<B>),
}

pub(crate) struct Slot<B> {
    pub(crate) stage: Stage<B>,
    /// It is set by the first `service` after the stage began, which for a command is once the
    /// controller has been told of it.
    pub(crate) deadline: Option<Duration>,
    /// That of the future which awaits the outcome.
    pub(crate) waker: Option<Waker>,
    /// Nobody wants the outcome of the request in `stage`.
    pub(crate) abandoned: bool,
    /// The request that takes over from an abandoned one, in a queue that had no other room.
    pub(crate) next: Option<(Request, Option<B>)>,
    /// Here unless the stage has it.
    map: Option<Map>,
    page_list: Object<u64>,
    block_size: usize,
    request: Request,
    /// The bytes that are done, and the most in one command.
    done: usize,
    step: usize,
    /// The latest command's. The low byte is the slot's index, and the high one counts its commands, so
    /// that a late duplicate does not match the next.
    id: u16,
    retries_left: u8,
}

impl<B: BufferMut> Slot<B> {
    pub(crate) fn new(index: u8, map: Map, page_list: Object<u64>, block_size: usize) -> Self {
        Self {
            stage: Stage::Free,
            deadline: None,
            waker: None,
            abandoned: false,
            next: None,
            map: Some(map),
            page_list,
            block_size,
            request: Request::default(),
            done: 0,
            step: 0,
            id: index.into(),
            retries_left: 0,
        }
    }

    pub(crate) fn begin(&mut self, request: Request, buffer: Option<B>, max_transfer: usize) {
        (self.request, self.done) = (request, 0);
        self.step = (max_transfer / self.block_size).max(1) * self.block_size;
        self.stage = Stage::Waiting(buffer);
    }

    /// Ends the wait of a request that has begun.
    pub(crate) fn admit(&mut self, rings: &mut Rings) {
        match mem::replace(&mut self.stage, Stage::Free) {
            Stage::Waiting(Some(buffer)) => self.load_next_part(buffer),
            Stage::Waiting(None) => {
                self.retries_left = RETRIES;
                self.run(rings, None);
            }
            other => self.stage = other,
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        !self.abandoned && matches!(self.stage, Stage::Done(_))
    }

    /// Forgets an abandoned request that has finished. Says whether the next has begun in its place.
    pub(crate) fn reap(&mut self, max_transfer: usize) -> bool {
        if !self.abandoned || !matches!(self.stage, Stage::Done(_)) {
            return false;
        }
        (self.stage, self.abandoned) = (Stage::Free, false);
        let next = self.next.take();
        next.map(|(request, buffer)| self.begin(request, buffer, max_transfer))
            .is_some()
    }

    /// Runs the next command, if its load is done.
    pub(crate) fn start_if_loaded(&mut self, rings: &mut Rings, context: &mut Context<'_>) {
        while let Stage::Loading(load) = &mut self.stage
            && let Poll::Ready(loaded) = load.poll(context)
        {
            match loaded {
                Ok(flight) => self.run(rings, Some(flight)),
                Err(rejected) => self.recover(rejected),
            }
        }
    }

    /// Says whether the completion is that of the command in flight.
    pub(crate) fn complete(&mut self, rings: &mut Rings, completion: Completion) -> bool {
        let flight = match &mut self.stage {
            Stage::Running(flight) if completion.id() == self.id => flight.take(),
            _ => return false,
        };
        if completion.may_pass_if_retried() && self.retries_left != 0 {
            self.retries_left -= 1;
            self.run(rings, flight);
            return true;
        }
        let outcome = completion.outcome();
        let buffer = self.take_back(flight, outcome.is_ok());
        match (outcome, buffer) {
            (Ok(()), Some(buffer)) => {
                self.done += self.command_len();
                self.load_next_part(buffer);
            }
            (outcome, buffer) => self.settle(outcome, buffer),
        }
        true
    }

    /// Fails an unfinished request. Unless the controller has `stopped`, it keeps what it has.
    pub(crate) fn fail(&mut self, error: Error, stopped: bool) {
        let buffer = match mem::replace(&mut self.stage, Stage::Free) {
            Stage::Loading(load) => load.cancel().map(|returned| self.keep_map(returned)),
            Stage::Waiting(buffer) => buffer,
            Stage::Running(flight) => self.take_back(flight.filter(|_| stopped), false),
            settled => return self.stage = settled,
        };
        self.settle(Err(error), buffer);
    }

    pub(crate) fn command_len(&self) -> usize {
        self.step.min(self.request.len - self.done)
    }

    fn load_next_part(&mut self, buffer: B) {
        let range = self.done..self.done + self.command_len();
        if range.is_empty() {
            return self.settle(Ok(()), Some(buffer));
        }
        match Part::new(buffer, range) {
            Ok(part) => {
                let map = (self.map.take()).expect("a slot between commands has its map");
                self.stage = Stage::Loading(Load::begin(map, part, self.request.write));
                (self.deadline, self.retries_left) = (None, RETRIES);
            }
            Err(rejected) => self.settle(Err(rejected.error.into()), Some(rejected.value)),
        }
    }

    /// After a load that failed, tries a shorter one if that could help.
    fn recover(&mut self, Rejected { error, value }: Rejected<(Map, Part<B>)>) {
        let page_size = value.0.tag().bus().page_size();
        let (buffer, blocks) = (self.keep_map(value), self.command_len() / self.block_size);
        let fewer_blocks = match error {
            // Without the pages that did not fit, or else with half the blocks.
            busdma::Error::PoolTooSmall {
                pages, capacity, ..
            } if blocks > 1 => {
                let excess = pages.saturating_sub(capacity).max(1) * page_size;
                let fewer = blocks.checked_sub(excess.div_ceil(self.block_size));
                fewer.filter(|&it| it != 0).unwrap_or(blocks / 2)
            }
            busdma::Error::TooManySegments { .. } if blocks > 1 => blocks / 2,
            _ => return self.settle(Err(error.into()), Some(buffer)),
        };
        self.step = fewer_blocks * self.block_size;
        self.load_next_part(buffer);
    }

    fn run(&mut self, rings: &mut Rings, flight: Option<Flight<B>>) {
        let command = match &flight {
            None => Ok(Command::new(command::FLUSH, NAMESPACE)),
            Some(flight) => {
                let first = self.request.first_block + (self.done / self.block_size) as u64;
                let blocks = self.command_len() / self.block_size;
                flight.command(first, blocks, &mut self.page_list)
            }
        };
        self.id = self.id.wrapping_add(0x100);
        // SAFETY: the slot keeps the flight and the page list until this id completes, or a reset.
        match command.and_then(|command| unsafe { rings.push(command, self.id) }) {
            Ok(()) => (self.stage, self.deadline) = (Stage::Running(flight), None),
            Err(error) => {
                let buffer = self.take_back(flight, false);
                self.settle(Err(error), buffer);
            }
        }
    }

    fn take_back(&mut self, flight: Option<Flight<B>>, succeeded: bool) -> Option<B> {
        Some(self.keep_map(flight?.finish(succeeded)))
    }

    fn keep_map(&mut self, (map, part): (Map, Part<B>)) -> B {
        self.map = Some(map);
        part.into_inner()
    }

    fn settle(&mut self, outcome: Result<(), Error>, buffer: Option<B>) {
        self.stage = Stage::Done(match outcome {
            Ok(()) => Ok(buffer),
            Err(error) => Err(Failed { error, buffer }),
        });
    }
}
