//! Device models, and their way to memory and to their driver.

mod configuration;
mod dma;
mod model;
mod plugged;
mod slot;

pub use configuration::Configuration;
pub use dma::Dma;
pub use model::DeviceModel;
pub(crate) use plugged::Plugged;
