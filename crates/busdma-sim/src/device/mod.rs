//! Device models, and their way to memory and to their driver.

mod dma;
mod model;
mod plugged;
mod slot;

pub use dma::Dma;
pub use model::DeviceModel;
pub(crate) use plugged::Plugged;
