//! A device, as its driver sees it.

use alloc::{boxed::Box, string::String, sync::Arc};

use busdma::Tag;

use crate::{Ownership, Registers};

/// Runs when a device interrupts: on any thread or in interrupt context, so it must not sleep.
///
/// It returns whether the interrupt was its device's. On a shared line the kernel calls every handler,
/// and an interrupt that none of them claims is a stray.
#[doc(alias("FILTER_STRAY", "FILTER_HANDLED"))]
pub type InterruptHandler = Box<dyn Fn() -> bool + Send + Sync>;

/// How a device interrupts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InterruptKind {
    /// By holding a line, such as PCI's INTx. The handler must quiet the device, or it may run again
    /// at once. The line may be shared.
    Line,
    /// By a message for each event: MSI-X or MSI.
    Message,
}

/// One of PCI's ways to interrupt, for [`Device::select_interrupts`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PciInterrupt {
    /// The line.
    Intx,
    /// Plain MSI.
    Msi,
    /// MSI-X.
    Msix,
}

/// Why a device cannot do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DeviceError {
    /// There is no such block of registers.
    #[error("the device has no registers at BAR {0}")]
    NoRegisters(u8),
    /// The device has no interrupt or no configuration space, or its bus cannot offer it.
    #[error("the device has no {0}")]
    Unsupported(&'static str),
    /// Another driver has [`Claimed`](crate::Claimed) the device.
    #[error("the device already has a driver")]
    Busy,
    /// The device, or the way to it, has failed.
    #[error("{0}")]
    Failed(String),
    /// The vector is not among those that [`Device::enable_vectors`] turned on.
    #[error("the device's interrupt vector {0} is not enabled")]
    NoVector(u16),
    /// The heap has no room.
    #[error("out of memory")]
    NoMemory,
}

/// A device that is ready for its driver: it answers at its registers, and may do DMA.
///
/// # Safety
///
/// Drivers give the device addresses from [`dma_tag`](Self::dma_tag), through these registers. So:
///
/// - The tag describes this device's own way to memory, and the registers are this device's.
/// - A [`Registers::pointer`] that they give is good for volatile accesses to the whole block.
/// - Every value that stands for the device gives the same [`ownership`](Self::ownership).
/// - Without [`configuration`](Self::configuration) space a driver cannot tell what the device is. If
///   the wrong driver could make it corrupt memory, only the right one is given it.
#[doc(alias = "device_t")]
pub unsafe trait Device: Send + Sync {
    /// The parent of all the driver's tags.
    #[doc(alias = "bus_get_dma_tag")]
    fn dma_tag(&self) -> &Tag;

    /// A field of the device, for [`Claimed`](crate::Claimed) to use.
    fn ownership(&self) -> &Ownership;

    /// A block of registers, by its PCI BAR number. A device that has only one calls it 0.
    ///
    /// # Errors
    ///
    /// [`DeviceError::NoRegisters`].
    fn registers(&self, bar: u8) -> Result<Arc<dyn Registers>, DeviceError>;

    /// PCI configuration space.
    ///
    /// # Errors
    ///
    /// [`DeviceError::Unsupported`] if there is none.
    fn configuration(&self) -> Result<Arc<dyn Registers>, DeviceError> {
        Err(DeviceError::Unsupported("configuration space"))
    }

    /// Calls `handler` for each interrupt from now on, in place of any earlier one. Of several
    /// [vectors](Self::enable_vectors), this is vector 0.
    ///
    /// # Errors
    ///
    /// [`DeviceError::Unsupported`] if the device can only be polled.
    #[doc(alias = "bus_setup_intr")]
    fn attach_interrupt(&self, handler: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        drop(handler);
        Err(DeviceError::Unsupported("interrupt"))
    }

    /// Drops the handler, and returns once it is no longer running. Not for use by the handler itself.
    #[doc(alias = "bus_teardown_intr")]
    fn detach_interrupt(&self) {}

    /// Turns on as many interrupt vectors as it can, up to `wanted`, and counts them. They are numbered
    /// from 0, as the device numbers them. The count is at least 1, which is how every device starts.
    ///
    /// Several vectors are always [messages](InterruptKind::Message). One that comes while its vector has
    /// no handler is kept for the next. Call this before attaching handlers, which it may drop, and
    /// before telling the device to use a vector.
    ///
    /// # Errors
    ///
    /// [`DeviceError::Failed`].
    #[doc(alias = "pci_alloc_msix", alias = "pci_alloc_msi")]
    fn enable_vectors(&self, wanted: u16) -> Result<u16, DeviceError> {
        let _ = wanted;
        Ok(1)
    }

    /// Like [`enable_vectors`](Self::enable_vectors), for a driver that programs its device for one
    /// mechanism and so must choose. It drops all handlers. If the device lacks the mechanism, the count
    /// is 0 and no messages are on.
    ///
    /// # Errors
    ///
    /// [`DeviceError::Unsupported`] if the bus offers no choice, or [`DeviceError::Failed`].
    fn select_interrupts(&self, mechanism: PciInterrupt, wanted: u16) -> Result<u16, DeviceError> {
        let _ = (mechanism, wanted);
        Err(DeviceError::Unsupported("choice of interrupts"))
    }

    /// [`attach_interrupt`](Self::attach_interrupt) for any vector. The handlers of different vectors may
    /// run at the same time.
    ///
    /// # Errors
    ///
    /// [`DeviceError::NoVector`], and as for `attach_interrupt`.
    fn attach_vector(
        &self,
        vector: u16,
        handler: InterruptHandler,
    ) -> Result<InterruptKind, DeviceError> {
        match vector {
            0 => self.attach_interrupt(handler),
            _ => Err(DeviceError::NoVector(vector)),
        }
    }

    /// [`detach_interrupt`](Self::detach_interrupt) for any vector.
    fn detach_vector(&self, vector: u16) {
        if vector == 0 {
            self.detach_interrupt();
        }
    }

    /// Why the registers read as all ones, if the device has gone.
    ///
    /// # Errors
    ///
    /// [`DeviceError::Failed`], with the cause.
    fn health(&self) -> Result<(), DeviceError> {
        Ok(())
    }
}
