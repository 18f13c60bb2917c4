//! The process as a platform.

use busdma::port::conformance;
use busdma_device::Device;
use kthread::Kernel;

use crate::machine::{EDU, open};

pub(crate) fn the_platform_conforms() {
    let outcome = conformance::run_with_threads(open(EDU).dma_tag(), Kernel::global());
    assert_eq!(outcome, Ok(()));
}
