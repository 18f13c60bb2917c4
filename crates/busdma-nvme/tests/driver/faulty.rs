//! The simulated controller, with the faults and quirks that a test gives it.

use std::{
    sync::{Arc, Mutex},
    thread,
};

use busdma::BusAddr;
use busdma_device::Width;
use busdma_sim::{DeviceModel, Dma, nvme::Controller};

use crate::controller;

/// What a [`Faulty`] controller does about the commands of its first I/O queue.
#[derive(Clone, Copy)]
pub(crate) enum Fault {
    Silence,
    /// Silence, and it ignores a reset.
    Wedged,
    /// Silence, with the fatal bit in its status until it is reset.
    Fatal,
    /// It posts these last words of completions.
    Posts(&'static [u32]),
}

/// A command that a doorbell announced: its queue, and its double words.
pub(crate) type Told = (usize, [u32; 16]);
/// Stands among the opcodes for the notice in the configuration register.
pub(crate) const SHUTDOWN_NOTICE: u8 = 0xff;
pub(crate) const DO_NOT_RETRY: u32 = 1 << 31;

#[derive(Clone, Copy, Default)]
struct Rings {
    submissions: u64,
    completions: u64,
    entries: u64,
    tail: u64,
}

#[expect(clippy::type_complexity, reason = "they are a test's hooks")]
pub(crate) struct Faulty {
    real: Controller,
    fault: Option<Fault>,
    rings: [Rings; 5],
    wedged: bool,
    /// For this many reads of its status, it is enabled but not ready.
    pub(crate) starting_for: u32,
    /// It ignores an I/O command for this block or a later one.
    pub(crate) silent_from_block: Option<u64>,
    /// Bytes to change in what it says of itself, and of its namespace.
    pub(crate) identity: Vec<(usize, u8)>,
    pub(crate) namespace: Vec<(usize, u8)>,
    /// Changes what a register reads as.
    pub(crate) on_read: Box<dyn FnMut(usize, u64) -> u64 + Send>,
    /// Sees each command once it has run, and gives status bits to add. It needs a doorbell for each.
    pub(crate) on_command: Box<dyn FnMut(Told, &Dma) -> u32 + Send>,
    /// The admin commands' opcodes, and `SHUTDOWN_NOTICE`.
    pub(crate) told: Arc<Mutex<Vec<u8>>>,
    pub(crate) unmasked_by: Arc<Mutex<Option<String>>>,
}

impl Faulty {
    pub(crate) fn new(fault: Option<Fault>) -> Self {
        Self {
            real: controller(),
            fault,
            rings: Default::default(),
            wedged: false,
            starting_for: 0,
            silent_from_block: None,
            identity: Vec::new(),
            namespace: Vec::new(),
            on_read: Box::new(|_, value| value),
            on_command: Box::new(|_, _| 0),
            told: Arc::default(),
            unmasked_by: Arc::default(),
        }
    }

    pub(crate) fn over(self, real: Controller) -> Self {
        Self { real, ..self }
    }

    fn ring(&mut self, queue: usize, tail: u64, dma: &Dma) {
        let rings = self.rings[queue];
        let command: [u32; 16] = words(dma, rings.submissions + 64 * rings.tail);
        self.rings[queue].tail = tail;
        if queue != 0 && (self.silent_from_block).is_some_and(|it| pointer(&command, 10) >= it) {
            return;
        }
        self.real.write(0x1000 + 8 * queue, Width::U32, tail, dma);
        if queue == 0 {
            self.follow_admin(command, dma);
        }
        let status = (self.on_command)((queue, command), dma);
        if status != 0 {
            assert_eq!((rings.tail + 1) % rings.entries, tail);
            let last_word = rings.completions + 16 * rings.tail + 12;
            let [word] = words(dma, last_word);
            (dma.write(BusAddr(last_word), &(word | status).to_le_bytes())).unwrap();
        }
    }

    fn follow_admin(&mut self, command: [u32; 16], dma: &Dma) {
        let (opcode, data, id) = (command[0] as u8, pointer(&command, 6), command[10] as u16);
        self.told.lock().unwrap().push(opcode);
        let changes = match (opcode, usize::from(id)) {
            (0x01, id) => return self.rings[id].submissions = data,
            (0x05, id) => {
                self.rings[id].entries = u64::from(command[10] >> 16) + 1;
                return self.rings[id].completions = data;
            }
            (0x06, 0) => &self.namespace,
            (0x06, 1) => &self.identity,
            _ => return,
        };
        for &(at, byte) in changes {
            dma.write(BusAddr(data).offset(at), &[byte]).unwrap();
        }
    }
}

pub(crate) fn words<const N: usize>(dma: &Dma, address: u64) -> [u32; N] {
    let mut bytes = [[0; 4]; N];
    (dma.read(BusAddr(address), bytes.as_flattened_mut())).unwrap();
    bytes.map(u32::from_le_bytes)
}

pub(crate) fn pointer(command: &[u32; 16], word: usize) -> u64 {
    u64::from(command[word + 1]) << 32 | u64::from(command[word])
}

impl DeviceModel for Faulty {
    fn size(&self) -> usize {
        self.real.size()
    }

    fn read(&mut self, offset: usize, width: Width) -> u64 {
        match (offset, self.starting_for) {
            (0x14, 1..) => return 1,
            (0x1c, 1) => return u64::from(std::mem::take(&mut self.starting_for)),
            (0x1c, 2..) => self.starting_for -= 1,
            _ => {}
        }
        (self.on_read)(offset, self.real.read(offset, width))
    }

    fn write(&mut self, offset: usize, width: Width, value: u64, dma: &Dma) {
        let admin = &mut self.rings[0];
        match (offset, self.fault) {
            (0x10, _) => {
                *self.unmasked_by.lock().unwrap() = thread::current().name().map(Into::into)
            }
            (0x14, _) if self.wedged => return,
            (0x14, _) if value >> 14 & 3 == 1 => self.told.lock().unwrap().push(SHUTDOWN_NOTICE),
            (0x14, _) => assert_eq!(self.starting_for, 0, "it is still starting"),
            (0x24, _) => {
                self.rings = Default::default();
                self.rings[0].entries = (value & 0xfff) + 1;
            }
            (0x28, _) => admin.submissions = value,
            (0x2c, _) => admin.submissions |= value << 32,
            (0x30, _) => admin.completions = value,
            (0x34, _) => admin.completions |= value << 32,
            (0x1008, Some(Fault::Posts(words))) => {
                let post = |(slot, word): (usize, &u32)| {
                    let entry = BusAddr(self.rings[1].completions).offset(16 * slot);
                    dma.write(entry.offset(12), &word.to_le_bytes())
                };
                return words.iter().enumerate().try_for_each(post).unwrap();
            }
            // The model takes an impossible doorbell so.
            (0x1008, Some(Fault::Fatal)) => return self.real.write(offset, width, 0xffff, dma),
            (0x1008.., Some(fault)) => return self.wedged = matches!(fault, Fault::Wedged),
            (0x1000.., _) if offset.is_multiple_of(8) => {
                return self.ring((offset - 0x1000) / 8, value, dma);
            }
            _ => {}
        }
        self.real.write(offset, width, value, dma);
    }

    fn interrupting(&self) -> bool {
        self.real.interrupting()
    }

    fn vectors(&self) -> u16 {
        self.real.vectors()
    }
}
