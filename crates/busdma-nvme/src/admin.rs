//! The admin commands that bring a controller up.

use alloc::string::String;

use busdma::{BusAddr, Memory, Tag};

use crate::{
    Error,
    command::{Command, IO_QUEUE, NAMESPACE, PAGE},
    controller::Controller,
    queue::Queue,
};

const CREATE_SUBMISSION_QUEUE: u8 = 0x01;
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
    page: Memory<[u8; PAGE]>,
    next_id: u16,
}

impl Admin {
    pub(crate) fn new(parent: &Tag) -> Result<Self, Error> {
        let tag = Tag::builder(parent).alignment(PAGE as u64).build()?;
        Ok(Self {
            queue: Queue::new(parent, 0, 4)?,
            page: Memory::new(&tag, 1)?,
            next_id: 0,
        })
    }

    pub(crate) fn identify(&mut self, controller: &Controller) -> Result<Identity, Error> {
        let about = self.read_page(controller, Command::new(IDENTIFY, 0).word(10, 1))?;
        let (serial, model) = (text(&about[4..24]), text(&about[24..64]));
        let max_transfer = match about[77] {
            exponent @ 1..8 => LARGEST_COMMAND.min(PAGE << exponent),
            _ => LARGEST_COMMAND,
        };

        let about = self.read_page(controller, Command::new(IDENTIFY, NAMESPACE))?;
        let blocks = about[..8]
            .iter()
            .rfold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let format = &about[128 + 4 * usize::from(about[26] & 0xf)..];
        match *format {
            _ if blocks == 0 => Err(Error::Controller("has no namespace 1")),
            [0, 0, exponent @ 9..=12, ..] => Ok(Identity {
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

    fn read_page(
        &mut self,
        controller: &Controller,
        command: Command,
    ) -> Result<[u8; PAGE], Error> {
        // SAFETY: the page lives as long as the admin queue.
        unsafe { self.run(controller, command.data(self.page.address(), BusAddr(0))) }?;
        Ok(self.page.read(0)?)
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
fn text(field: &[u8]) -> String {
    let printable = |&byte: &u8| {
        if byte.is_ascii_graphic() {
            char::from(byte)
        } else {
            ' '
        }
    };
    field
        .iter()
        .map(printable)
        .collect::<String>()
        .trim()
        .into()
}
