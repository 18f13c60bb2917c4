//! What the author of a simulated device writes.

use busdma_device::Width;

use super::{configuration::Configuration, dma::Dma};

/// A simulated device. It does its work when a register is written, or as it polls.
pub trait DeviceModel: Send + 'static {
    /// The size of its registers, which are BAR 0.
    fn size(&self) -> usize;

    /// The driver reads a register. The access is aligned and in range.
    fn read(&mut self, offset: usize, width: Width) -> u64;

    /// The driver writes a register. The access is aligned and in range.
    fn write(&mut self, offset: usize, width: Width, value: u64, dma: &Dma);

    /// What it does unasked, such as looking for a descriptor that has become its own.
    ///
    /// It is called at each of the driver's barriers: a PRE sync, a POSTREAD, or an access to a model's
    /// register. Under `strict` it is called many times there, to find a missing barrier, so it must
    /// go by what it reads. An interrupt that it raises is delivered on another thread.
    fn poll(&mut self, dma: &Dma) {
        dma.stop_polling();
    }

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
