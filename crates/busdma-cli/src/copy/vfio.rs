//! A copy through a real controller.

use std::sync::Arc;

use anyhow::{Result, ensure};
use busdma_device::Device;
use busdma_nvme::Error;
use busdma_vfio::{PciAddress, PciDevice};
use kthread::Kernel;

use super::{Job, Options, Outcome, attach};
use crate::{BadInput, remark};

pub(super) fn copy(address: PciAddress, options: &Options, job: &mut Job) -> Result<Outcome> {
    ensure!(
        options.machine.is_none() && options.image.is_none() && options.trace.is_none(),
        BadInput("--machine, --image and --trace do not apply to a real device".into())
    );
    let device = Arc::new(PciDevice::open(address)?);
    let disk =
        attach(device.clone(), Kernel::global()).map_err(|error| match error.downcast_ref() {
            Some(cause @ Error::WrongClass(_)) => BadInput(format!("{address}: {cause}")).into(),
            _ => error,
        })?;
    let identity = disk.identity();
    let name = format!(
        "{} with serial number {} at {address}",
        identity.model, identity.serial
    );
    ensure!(
        options.overwrite_device,
        BadInput(format!(
            "this would destroy the contents of {name}: pass --overwrite-device to do so"
        ))
    );
    let capacity = identity.blocks.saturating_mul(identity.block_size as u64);
    ensure!(
        job.size.is_none_or(|size| size <= capacity),
        BadInput(format!("IN is larger than the {capacity} bytes of {name}"))
    );
    remark(format!("overwriting {name}"));
    Ok(Outcome {
        bytes: job.run(&disk, Kernel::global())?,
        place: format!("vfio:{address}"),
        counters: device.dma_tag().bus().counters(),
        findings: None,
    })
}
