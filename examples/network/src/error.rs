//! What can go wrong.

/// Why the driver cannot do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It is some other device, with this vendor and number.
    #[error("device {0:04x}:{1:04x} is not an 82540EM")]
    WrongDevice(u16, u16),
    /// The card has gone, or ignores its registers.
    #[error("the card did not come out of its reset")]
    NoReset,
    /// The device or its bus refused.
    #[error(transparent)]
    Device(#[from] busdma_device::DeviceError),
    /// busdma refused.
    #[error(transparent)]
    Dma(#[from] busdma::Error),
}
