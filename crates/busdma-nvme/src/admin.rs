//! The admin commands that bring a controller up and down.

use alloc::string::String;
use core::time::Duration;

use busdma::{BusAddr, Memory, Tag};

use crate::{
    Error,
    command::{Command, IO_QUEUE, NAMESPACE, PAGE},
    controller::Controller,
    heap::try_vec,
    queue::Queue,
};

const DELETE_SUBMISSION_QUEUE: u8 = 0x00;
const CREATE_SUBMISSION_QUEUE: u8 = 0x01;
const DELETE_COMPLETION_QUEUE: u8 = 0x04;
const CREATE_COMPLETION_QUEUE: u8 = 0x05;
const IDENTIFY: u8 = 0x06;
const SET_FEATURES: u8 = 0x09;
const NUMBER_OF_QUEUES: u32 = 0x07;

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
    pub(crate) queue: Queue,
    page: Memory<u8>,
    next_id: u16,
    shutdown_time: Duration,
}

impl Admin {
    pub(crate) fn new(parent: &Tag) -> Result<Self, Error> {
        let tag = Tag::builder(parent).alignment(PAGE as u64).build()?;
        Ok(Self {
            queue: Queue::new(parent, 0, 4)?,
            page: Memory::new(&tag, PAGE)?,
            next_id: 0,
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
        self.shutdown_time = latency.clamp(Duration::from_secs(1), Duration::from_secs(60));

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

    /// # Safety
    ///
    /// `io` lives until the controller has been reset.
    pub(crate) unsafe fn create_queue(
        &mut self,
        controller: &Controller,
        io: &Queue,
        interrupts: bool,
    ) -> Result<(), Error> {
        const CONTIGUOUS: u32 = 1;
        let (submissions, completions) = io.addresses();
        let create = |opcode, ring, flags| {
            let size_and_id = (u32::from(io.entries()) - 1) << 16 | u32::from(IO_QUEUE);
            Command::new(opcode, 0)
                .data(ring, BusAddr(0))
                .word(10, size_and_id)
                .word(11, flags | CONTIGUOUS)
        };
        let commands = [
            Command::new(SET_FEATURES, 0).word(10, NUMBER_OF_QUEUES),
            create(
                CREATE_COMPLETION_QUEUE,
                completions,
                u32::from(interrupts) << 1,
            ),
            create(
                CREATE_SUBMISSION_QUEUE,
                submissions,
                u32::from(IO_QUEUE) << 16,
            ),
        ];
        // SAFETY: the caller keeps the rings.
        commands
            .into_iter()
            .try_for_each(|command| unsafe { self.run(controller, command) })
    }

    /// Deletes the I/O queue, which must be idle, and has the controller make its data safe.
    pub(crate) fn shut_down(&mut self, controller: &Controller) -> Result<(), Error> {
        let deleted = [DELETE_SUBMISSION_QUEUE, DELETE_COMPLETION_QUEUE]
            .map(|opcode| Command::new(opcode, 0).word(10, IO_QUEUE.into()))
            .into_iter()
            // SAFETY: they name no memory.
            .try_for_each(|command| unsafe { self.run(controller, command) });
        deleted.and(controller.shut_down(self.shutdown_time))
    }

    fn fill_page(&mut self, controller: &Controller, command: Command) -> Result<(), Error> {
        // SAFETY: the page lives as long as the admin queue.
        unsafe { self.run(controller, command.data(self.page.address(), BusAddr(0))) }
    }

    fn field<const N: usize>(&self, offset: usize) -> Result<[u8; N], Error> {
        let mut bytes = [0; N];
        self.page.read_slice(offset, &mut bytes)?;
        Ok(bytes)
    }

    /// # Safety
    ///
    /// As for [`Queue::push`].
    unsafe fn run(&mut self, controller: &Controller, command: Command) -> Result<(), Error> {
        self.next_id += 1;
        // SAFETY: the caller's promise.
        unsafe { self.queue.push(command, self.next_id) }?;
        self.queue.announce(controller);
        let completion = controller.poll_until(controller.timeout, || self.queue.pop())?;
        self.queue.announce(controller);
        if completion.id() != self.next_id {
            return Err(Error::Controller(
                "completed a command that is not in flight",
            ));
        }
        completion.outcome()
    }
}

/// The device chose these bytes, and they may end up on a terminal.
fn text<const N: usize>(field: [u8; N]) -> Result<String, Error> {
    let printable = field.map(|byte| if byte.is_ascii_graphic() { byte } else { b' ' });
    let mut text = try_vec(N)?;
    text.extend(printable.trim_ascii());
    Ok(String::from_utf8(text).unwrap_or_default())
}
