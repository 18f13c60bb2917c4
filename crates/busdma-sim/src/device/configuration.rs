//! The PCI configuration space of a model.

use busdma_device::{Registers, Width};
use parking_lot::Mutex;

const SIZE: usize = 256;
const COMMAND: usize = 0x04;
const STATUS: usize = 0x06;
const HAS_CAPABILITIES: u8 = 1 << 4;
const BAR_0: usize = 0x10;
const BAR_0_ADDRESS: u32 = 0x8000_0000;
const FIRST_CAPABILITY: usize = 0x34;
const INTERRUPT_LINE: usize = 0x3c;
const HEADER_SIZE: usize = 0x40;

/// What a [`DeviceModel`](crate::DeviceModel)'s PCI configuration space holds at first.
///
/// The machine adds BAR 0, which answers sizing, an interrupt pin, and a command register with memory and
/// DMA enabled. Those, and the bodies of capabilities, keep what the driver writes. The model does not
/// hear of it.
///
/// ```
/// let card = busdma_sim::Configuration::new(0x8086, 0x100e).class(0x02, 0x00, 0x00);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Configuration {
    bytes: [u8; SIZE],
    /// The bits that a driver can change.
    writable: [u8; SIZE],
    /// Where the next capability's offset goes, and where it would start.
    link: usize,
    free: usize,
}

impl Configuration {
    /// A device with these IDs.
    pub fn new(vendor: u16, device: u16) -> Self {
        let empty = Self {
            bytes: [0; SIZE],
            writable: [0; SIZE],
            link: FIRST_CAPABILITY,
            free: HEADER_SIZE,
        };
        empty
            .fixed(0x00, &vendor.to_le_bytes())
            .fixed(0x02, &device.to_le_bytes())
            .variable(COMMAND, &[0x06, 0], &[0x46, 0x05])
            .variable(INTERRUPT_LINE, &[0, 1], &[0xff, 0])
    }

    /// Sets the revision.
    pub fn revision(self, revision: u8) -> Self {
        self.fixed(0x08, &[revision])
    }

    /// Sets the class code.
    pub fn class(self, base: u8, sub: u8, interface: u8) -> Self {
        self.fixed(0x09, &[interface, sub, base])
    }

    /// Sets the subsystem's IDs.
    pub fn subsystem(self, vendor: u16, device: u16) -> Self {
        self.fixed(0x2c, &vendor.to_le_bytes())
            .fixed(0x2e, &device.to_le_bytes())
    }

    /// Adds a capability. `body` is what follows its ID and its link.
    ///
    /// # Panics
    ///
    /// If the capabilities come to more than 192 bytes.
    pub fn capability(self, id: u8, body: &[u8]) -> Self {
        let (link, start) = (self.link, self.free);
        let end = start + 2 + body.len();
        assert!(
            end <= SIZE,
            "capability {id:#x} would end at byte {end} of {SIZE}"
        );
        let grown = Self {
            link: start + 1,
            free: end.next_multiple_of(4),
            ..self
        };
        grown
            .fixed(STATUS, &[HAS_CAPABILITIES])
            .fixed(link, &[start as u8])
            .fixed(start, &[id])
            .variable(start + 2, body, &vec![0xff; body.len()])
    }

    fn fixed(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    fn variable(mut self, offset: usize, bytes: &[u8], writable: &[u8]) -> Self {
        self.writable[offset..][..writable.len()].copy_from_slice(writable);
        self.fixed(offset, bytes)
    }

    pub(super) fn into_registers(self, bar_size: usize) -> impl Registers {
        let size = bar_size
            .clamp(16, BAR_0_ADDRESS as usize)
            .next_power_of_two() as u32;
        let address_bits = size.wrapping_neg().to_le_bytes();
        Space(Mutex::new(self.variable(
            BAR_0,
            &BAR_0_ADDRESS.to_le_bytes(),
            &address_bits,
        )))
    }
}

struct Space(Mutex<Configuration>);

impl Registers for Space {
    fn size(&self) -> usize {
        SIZE
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        if !width.fits(offset, SIZE) {
            return width.all_ones();
        }
        let mut value = [0; 8];
        value[..width.bytes()].copy_from_slice(&self.0.lock().bytes[offset..][..width.bytes()]);
        u64::from_le_bytes(value)
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        if width.fits(offset, SIZE) {
            let Configuration {
                bytes, writable, ..
            } = &mut *self.0.lock();
            for (at, new) in (offset..offset + width.bytes()).zip(value.to_le_bytes()) {
                bytes[at] = bytes[at] & !writable[at] | new & writable[at];
            }
        }
    }
}
