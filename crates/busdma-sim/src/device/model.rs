//! What the author of a simulated device writes.

use busdma_device::Width;

use super::{Configuration, Dma};

/// A simulated device. It does its work when a register is written.
pub trait DeviceModel: Send + 'static {
    /// The size of its registers, which are BAR 0.
    fn size(&self) -> usize;

    /// The driver reads a register. The access is aligned and in range.
    fn read(&mut self, offset: usize, width: Width) -> u64;

    /// The driver writes a register. The access is aligned and in range.
    fn write(&mut self, offset: usize, width: Width, value: u64, dma: &Dma);

    /// Whether it holds its interrupt line, which is asked after each access.
    ///
    /// The handler runs as that begins, on the thread of the access, and again for as long as it lasts:
    /// at once if the handler wrote a register, and otherwise every 5 ms on another thread.
    fn interrupting(&self) -> bool {
        false
    }

    /// How many interrupt vectors it has, which is asked once. A driver that enables several gets the
    /// messages of [`Dma::interrupt`] instead of the line.
    fn vectors(&self) -> u16 {
        1
    }

    /// Its PCI configuration space, if it has one, which is asked once.
    fn configuration(&self) -> Option<Configuration> {
        None
    }
}
