//! The card's registers.

use alloc::sync::Arc;
use core::time::Duration;

use busdma::Memory;
use busdma_device::{Claimed, Device, Interrupt, Pci, Registers};
use kthread::{Channel, Kernel};

use crate::{Error, descriptor::Descriptor};

const CONTROL: usize = 0x0000;
const LINK_UP: u32 = 1 << 6;
const RESET: u32 = 1 << 26;

const CAUSES: usize = 0x00c0;
const UNMASK: usize = 0x00d0;
const MASK: usize = 0x00d8;
const SENT: u32 = 1 << 0;
const RECEIVED: u32 = 1 << 7;

const RECEIVE_CONTROL: usize = 0x0100;
const TRANSMIT_CONTROL: usize = 0x0400;
const TRANSMIT_GAP: usize = 0x0410;
const ENABLE: u32 = 1 << 1;
const BROADCASTS: u32 = 1 << 15;
const STRIP_CRC: u32 = 1 << 26;
const PAD_SHORT_FRAMES: u32 = 1 << 3;
/// The usual values for a full-duplex copper link.
const COLLISIONS: u32 = 0x0f << 4 | 0x40 << 12;
const GAP: u32 = 10 | 8 << 10 | 6 << 20;

const MULTICAST_TABLE: usize = 0x5200;
const ETHERNET_ADDRESS: usize = 0x5400;

/// Where a ring's registers start.
#[derive(Clone, Copy)]
pub(crate) enum Ring {
    Receive = 0x2800,
    Transmit = 0x3800,
}

const BASE: usize = 0x00;
const BYTES: usize = 0x08;
const HEAD: usize = 0x10;
const TAIL: usize = 0x18;

pub(crate) struct Card {
    registers: Arc<dyn Registers>,
    kernel: Kernel,
    pub(crate) device: Claimed,
}

impl Card {
    pub(crate) fn claim(device: Arc<dyn Device>, kernel: &Kernel) -> Result<Self, Error> {
        let device = Claimed::new(device)?;
        match Pci::of(&*device)?.id() {
            (0x8086, 0x100e) => Ok(Self {
                registers: device.registers(0)?,
                kernel: kernel.clone(),
                device,
            }),
            (vendor, number) => Err(Error::WrongDevice(vendor, number)),
        }
    }

    /// Once this succeeds, the card does no more DMA.
    pub(crate) fn reset(&self) -> Result<(), Error> {
        // SAFETY: these writes end DMA.
        unsafe {
            self.registers.write32(MASK, u32::MAX);
            self.registers.write32(RECEIVE_CONTROL, 0);
            self.registers.write32(TRANSMIT_CONTROL, 0);
            // The read waits for the writes, and the pause for a frame that had begun.
            let control = self.registers.read32(CONTROL);
            self.pause();
            self.registers.write32(CONTROL, control | RESET);
        }
        self.pause();
        match self.registers.read32(CONTROL) & RESET {
            0 => Ok(()),
            _ => Err(Error::NoReset),
        }
    }

    fn pause(&self) {
        let sleep = self.kernel.sleep(Channel::of(self), "e1000");
        _ = sleep.timeout(Duration::from_millis(10)).wait();
    }

    pub(crate) fn ethernet_address(&self) -> [u8; 6] {
        let words = [0, 4].map(|at| self.registers.read32(ETHERNET_ADDRESS + at).to_le_bytes());
        core::array::from_fn(|byte| words[byte / 4][byte % 4])
    }

    pub(crate) fn interrupt(&self) -> Result<Interrupt, Error> {
        let registers = self.registers.clone();
        // Reading the causes clears them, and so lowers the line.
        let filter = move || registers.read32(CAUSES) & (SENT | RECEIVED);
        Ok(Interrupt::attach(&self.device, 0, filter)?)
    }

    /// Starts both rings, empty. The card's defaults give each received frame one buffer of 2 KiB, and drop
    /// those that are damaged or too long.
    ///
    /// # Safety
    ///
    /// The descriptors live until a [`reset`](Self::reset) has succeeded.
    pub(crate) unsafe fn start(&self, receive: &Memory<Descriptor>, send: &Memory<Descriptor>) {
        // SAFETY: the card reaches only the rings, which the caller keeps.
        let write = |register, value| unsafe { self.registers.write32(register, value) };
        for (ring, descriptors) in [(Ring::Receive, receive), (Ring::Transmit, send)] {
            let (ring, address) = (ring as usize, descriptors.address().0);
            write(ring + BASE, address as u32);
            write(ring + BASE + 4, (address >> 32) as u32);
            write(
                ring + BYTES,
                (descriptors.len() * size_of::<Descriptor>()) as u32,
            );
            write(ring + HEAD, 0);
            write(ring + TAIL, 0);
        }
        (0..128).for_each(|word| write(MULTICAST_TABLE + 4 * word, 0));
        write(CONTROL, self.registers.read32(CONTROL) | LINK_UP);
        write(TRANSMIT_GAP, GAP);
        write(TRANSMIT_CONTROL, ENABLE | PAD_SHORT_FRAMES | COLLISIONS);
        write(RECEIVE_CONTROL, ENABLE | BROADCASTS | STRIP_CRC);
        write(UNMASK, SENT | RECEIVED);
    }

    /// Gives the card the descriptors before `tail`.
    ///
    /// # Safety
    ///
    /// Their buffers stay loaded until the card marks them done, or a [`reset`](Self::reset) has succeeded.
    #[track_caller]
    pub(crate) unsafe fn advance(&self, ring: Ring, tail: usize) {
        // SAFETY: the buffers stay loaded for as long as the card has them, as this function requires.
        unsafe { self.registers.write32(ring as usize + TAIL, tail as u32) }
    }
}
