//! What a port has given its bus.

use alloc::boxed::Box;

use triomphe::Arc;

use crate::{
    port::{Iommu, Platform},
    shared_memory::SharedMemory,
};

pub(crate) struct Machine {
    pub(crate) platform: Box<dyn Platform>,
    pub(crate) iommu: Option<Arc<Box<dyn Iommu>>>,
    /// In a confidential machine, the only memory that devices may be shown.
    pub(crate) shared: Option<Box<dyn SharedMemory>>,
}
