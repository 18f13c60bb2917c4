//! A copy through QEMU's controller.

use std::{fs::File, os::fd::AsRawFd, sync::Arc};

use anyhow::{Context, Result, ensure};
use busdma_device::Device;
use busdma_qemu::Qemu;
use busdma_sim::{Machine, MachineBuilder};

use crate::BadInput;

pub(super) fn start(
    machine: MachineBuilder,
    image: &File,
    input_size: Option<u64>,
) -> Result<(Machine, Arc<dyn Device>)> {
    // QEMU's namespace is as large as the image is when it starts.
    let size = image.metadata()?.len();
    let hint = "the size of IN is not known, so QEMU needs an --image that is large enough";
    ensure!(input_size.is_some() || size != 0, BadInput(hint.into()));
    let needed = input_size.unwrap_or(0).max(1).next_multiple_of(512);
    if size < needed {
        image.set_len(needed).context("cannot enlarge the image")?;
    }
    // A temporary image has no other name.
    let path = format!("/proc/{}/fd/{}", std::process::id(), image.as_raw_fd());
    let (machine, mut devices) = Qemu::new()
        .drive("disk", path)
        .device("nvme,serial=busdma,drive=disk")
        .start(machine)?;
    Ok((machine, devices.remove(0)))
}
