//! The admin commands that bring a controller up and down.

use alloc::string::String;
use core::time::Duration;

use busdma::{BusAddr, Memory, Tag};

use crate::{
    Error,
    command::{Command, NAMESPACE, PAGE, RETRIES},
    controller::Controller,
    heap::try_vec,
    rings::Rings,
};

const DELETE_SUBMISSION_QUEUE: u8 = 0x00;
const CREATE_SUBMISSION_QUEUE: u8 = 0x01;
const DELETE_COMPLETION_QUEUE: u8 = 0x04;
const CREATE_COMPLETION_QUEUE: u8 = 0x05;
const IDENTIFY: u8 = 0x06;
const SET_FEATURES: u8 = 0x09;
const NUMBER_OF_QUEUES: u32 = 0x07;

/// One would do, but some controllers take only a multiple of 64.
const ENTRIES: usize = 64;

/// Larger commands gain little, and their page lists stay short.
pub(crate) const LARGEST_COMMAND: usize = 256 << 10;

/// What a controller says of itself and of namespace 1.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// The model, as printable ASCII.
    pub model: String,
    /// The serial number, as printable ASCII.
    pub serial: String,
    /// Bytes in a block.
    pub block_size: usize,
    /// Blocks in the namespace.
    pub blocks: u64,
    /// The most bytes that the driver puts in one command.
    pub max_transfer: usize,
}

/// It is polled, one command at a time. All its memory lives as long as it does, so a command that
/// times out leaves the controller nothing stale to write to.
pub(crate) struct Admin {
    pub(crate) rings: Rings,
    page: Memory<u8>,
    next_id: u16,
    /// The I/O queues that have been made, which are numbered from 1.
    io_queues: u16,
    shutdown_time: Duration,
}

impl Admin {
    pub(crate) fn new(parent: &Tag) -> Result<Self, Error> {
        let tag = Tag::builder(parent).alignment(PAGE as u64).build()?;
        Ok(Self {
            rings: Rings::new(parent, 0, ENTRIES)?,
            page: Memory::new(&tag, PAGE)?,
            next_id: 0,
            io_queues: 0,
            shutdown_time: Duration::ZERO,
        })
    }

    pub(crate) fn identify(&mut self, controller: &Controller) -> Result<Identity, Error> {
        // The fields are read one by one: a page is a lot for a kernel's stack.
        self.fill_page(controller, Command::new(IDENTIFY, 0).word(10, 1))?;
        let (serial, model) = (text(self.field::<20>(4)?)?, text(self.field::<40>(24)?)?);
        let max_transfer = match self.field(77)? {
            [exponent @ 1..8] => LARGEST_COMMAND.min(PAGE << exponent),
            _ => LARGEST_COMMAND,
        };
        let latency = Duration::from_micros(u32::from_le_bytes(self.field(88)?).into());
        // Many drives state no time, or too short a one.
        self.shutdown_time = latency.clamp(Duration::from_secs(5), Duration::from_secs(60));

        self.fill_page(controller, Command::new(IDENTIFY, NAMESPACE))?;
        let blocks = u64::from_le_bytes(self.field(0)?);
        // Past 16 formats, two more bits say which is in use.
        let [last_format, chosen] = self.field(25)?;
        let high_bits = if last_format < 16 {
            0
        } else {
            chosen >> 1 & 0x30
        };
        match self.field(128 + 4 * usize::from(high_bits | chosen & 0xf))? {
            _ if blocks == 0 => Err(Error::Controller("has no namespace 1")),
            [0, 0, exponent @ 9..=12] => Ok(Identity {
                model,
                serial,
                block_size: 1 << exponent,
                blocks,
                max_transfer,
            }),
            _ => Err(Error::Controller(
                "has blocks with metadata, or not of 512 to 4096 bytes",
            )),
        }
    }

    /// Asks for `wanted` I/O queues, which is at least 1, and returns how many of them it may have.
    pub(crate) fn allot(&mut self, controller: &Controller, wanted: u16) -> Result<u16, Error> {
        // Submission and completion queues are counted apart, and from 0.
        let last = wanted - 1;
        let command = Command::new(SET_FEATURES, 0).word(10, NUMBER_OF_QUEUES);
        // SAFETY: it names no memory.
        let answer = unsafe { self.run(controller, command.word(11, u32::from(last) * 0x1_0001)) }?;
        Ok(last.min(answer as u16).min((answer >> 16) as u16) + 1)
    }

    /// # Safety
    ///
    /// `rings` live until the controller has been reset.
    pub(crate) unsafe fn create_queue(
        &mut self,
        controller: &Controller,
        rings: &Rings,
        vector: Option<u16>,
    ) -> Result<(), Error> {
        const CONTIGUOUS: u32 = 1;
        const INTERRUPTS: u32 = 2;
        let (id, (submissions, completions)) = (u32::from(rings.id), rings.addresses());
        let interrupts = vector.map_or(0, |vector| u32::from(vector) << 16 | INTERRUPTS);
        for (opcode, ring, flags) in [
            (CREATE_COMPLETION_QUEUE, completions, interrupts),
            (CREATE_SUBMISSION_QUEUE, submissions, id << 16),
        ] {
            let command = Command::new(opcode, 0)
                .data(ring, BusAddr(0))
                .word(10, (u32::from(rings.entries()) - 1) << 16 | id)
                .word(11, flags | CONTIGUOUS);
            // SAFETY: the caller keeps the rings.
            unsafe { self.run(controller, command) }?;
        }
        self.io_queues += 1;
        Ok(())
    }

    /// Deletes the I/O queues, which must be idle, and has the controller make its data safe.
    pub(crate) fn shut_down(&mut self, controller: &Controller) -> Result<(), Error> {
        let ids = 1..=u32::from(self.io_queues);
        let deleted = [DELETE_SUBMISSION_QUEUE, DELETE_COMPLETION_QUEUE]
            .into_iter()
            .flat_map(|opcode| (ids.clone()).map(move |id| Command::new(opcode, 0).word(10, id)))
            // SAFETY: they name no memory.
            .try_for_each(|command| unsafe { self.run(controller, command) }.map(drop));
        deleted.and(controller.shut_down(self.shutdown_time))
    }

    fn fill_page(&mut self, controller: &Controller, command: Command) -> Result<(), Error> {
        // SAFETY: the page lives as long as the admin queue.
        unsafe { self.run(controller, command.data(self.page.address(), BusAddr(0))) }.map(drop)
    }

    fn field<const N: usize>(&self, offset: usize) -> Result<[u8; N], Error> {
        let mut bytes = [0; N];
        self.page.read_slice(offset, &mut bytes)?;
        Ok(bytes)
    }

    /// Returns the command's answer.
    ///
    /// # Safety
    ///
    /// As for [`Rings::push`].
    unsafe fn run(&mut self, controller: &Controller, command: Command) -> Result<u32, Error> {
        let mut retries = 0..RETRIES;
        loop {
            self.next_id = self.next_id % 0x7fff + 1;
            // SAFETY: the caller keeps the memory that the command names, which is all that `push` needs.
            unsafe { self.rings.push(command, self.next_id) }?;
            self.rings.announce(controller);
            let completion = controller.poll_until(controller.timeout, || self.rings.pop())?;
            self.rings.announce(controller);
            if completion.id() != self.next_id {
                return Err(Error::Controller(
                    "completed a command that is not in flight",
                ));
            }
            if !completion.may_pass_if_retried() || retries.next().is_none() {
                return completion.outcome().map(|()| completion.answer());
            }
        }
    }
}

/// The device chose these bytes, and they may end up on a terminal.
fn text<const N: usize>(field: [u8; N]) -> Result<String, Error> {
    let printable = field.map(|byte| if byte.is_ascii_graphic() { byte } else { b' ' });
    let mut text = try_vec(N)?;
    text.extend(printable.trim_ascii());
    Ok(String::from_utf8(text).unwrap_or_default())
}
