//! A card that receives what it sends, and that can be made to misbehave.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use busdma::BusAddr;
use busdma_device::Width;
use busdma_sim::{Configuration, DeviceModel, Dma};

pub(crate) const SIZE: usize = 0x6000;
pub(crate) const RECEIVE_CONTROL: usize = 0x0100;
/// The last register that starting the card writes.
pub(crate) const UNMASK: usize = 0x00d0;
const RECEIVE_RING: usize = 0x2800;
const TRANSMIT_RING: usize = 0x3800;
const BYTES: usize = 0x08;
const HEAD: usize = 0x10;
const TAIL: usize = 0x18;
const RESET: u32 = 1 << 26;

/// The card's way to memory.
pub(crate) trait Ram {
    fn fetch(&self, address: u64, bytes: &mut [u8]);
    fn store(&self, address: u64, bytes: &[u8]);
}

#[derive(Default)]
pub(crate) struct Faults {
    pub(crate) overstates_lengths: AtomicBool,
    pub(crate) sends_nothing: AtomicBool,
    pub(crate) stays_in_reset: AtomicBool,
    /// The next write to this register panics, unless it is 0.
    pub(crate) panics_at: AtomicUsize,
}

pub(crate) struct Loopback {
    registers: Vec<u32>,
    pub(crate) faults: Arc<Faults>,
}

impl Loopback {
    pub(crate) fn new() -> Self {
        Self {
            registers: vec![0; SIZE / 4],
            faults: Arc::default(),
        }
    }

    pub(crate) fn get(&self, register: usize) -> u32 {
        self.registers[register / 4]
    }

    pub(crate) fn set(&mut self, register: usize, value: u32, ram: &impl Ram) {
        if register != 0 && self.faults.panics_at.load(Relaxed) == register {
            self.faults.panics_at.store(0, Relaxed);
            std::panic::resume_unwind(Box::new(()));
        }
        self.registers[register / 4] = value;
        if register == 0 && !self.faults.stays_in_reset.load(Relaxed) {
            self.registers[0] &= !RESET;
        }
        if register == TRANSMIT_RING + TAIL && !self.faults.sends_nothing.load(Relaxed) {
            self.transmit(ram);
        }
    }

    /// Takes a ring's next descriptor. Returns its address and its two words.
    fn take(&mut self, ring: usize, ram: &impl Ram) -> Option<(u64, [u64; 2])> {
        let head = Some(self.get(ring + HEAD)).filter(|&it| it != self.get(ring + TAIL))?;
        self.registers[(ring + HEAD) / 4] = (head + 1) % (self.get(ring + BYTES) / 16);
        let at = (u64::from(self.get(ring + 4)) << 32) + u64::from(self.get(ring) + 16 * head);
        let words = [at, at + 8].map(|at| {
            let mut word = [0; 8];
            ram.fetch(at, &mut word);
            u64::from_le_bytes(word)
        });
        Some((at, words))
    }

    fn transmit(&mut self, ram: &impl Ram) {
        let (mut frame, mut len) = ([0; 2048], 0);
        while let Some((at, [buffer, fields])) = self.take(TRANSMIT_RING, ram) {
            let piece = usize::from(fields as u16);
            ram.fetch(buffer, &mut frame[len..][..piece]);
            len += piece;
            if fields >> 24 & 1 != 0 {
                ram.store(at + 12, &[1]);
                self.receive(&frame[..std::mem::take(&mut len)], ram);
            }
        }
    }

    fn receive(&mut self, frame: &[u8], ram: &impl Ram) {
        if let Some((at, [buffer, _])) = self.take(RECEIVE_RING, ram) {
            let lies = self.faults.overstates_lengths.load(Relaxed);
            let len = if lies { u16::MAX } else { frame.len() as u16 };
            ram.store(buffer, frame);
            ram.store(at + 8, &len.to_le_bytes());
            ram.store(at + 12, &[3]);
        }
    }
}

impl Ram for Dma {
    fn fetch(&self, address: u64, bytes: &mut [u8]) {
        self.read(BusAddr(address), bytes).unwrap();
    }

    fn store(&self, address: u64, bytes: &[u8]) {
        self.write(BusAddr(address), bytes).unwrap();
    }
}

impl DeviceModel for Loopback {
    fn size(&self) -> usize {
        SIZE
    }

    fn read(&mut self, offset: usize, _: Width) -> u64 {
        self.get(offset).into()
    }

    fn write(&mut self, offset: usize, _: Width, value: u64, dma: &Dma) {
        self.set(offset, value as u32, dma);
    }

    fn configuration(&self) -> Option<Configuration> {
        Some(Configuration::new(0x8086, 0x100e))
    }
}
