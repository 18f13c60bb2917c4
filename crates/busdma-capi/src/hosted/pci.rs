//! `<busdma/pci.h>`: opening QEMU's devices and real ones.

use std::{
    ffi::{OsStr, c_int},
    os::unix::ffi::OsStrExt,
    ptr, slice,
    sync::Arc,
};

use busdma_device::{Device, InterruptKind};
use busdma_qemu::Qemu;
use busdma_sim::Machine;
use busdma_vfio::OpenOptions;

use super::{
    Checker, checker,
    device::{DeviceHandle, explain},
};
use crate::abi::{EINVAL, Errno, Out, Text, status};

/// What the description of a device on an earlier one's bus starts with.
const CHILD: char = '+';

fn configure(descriptions: &[Text], image: Text) -> Result<Qemu, Errno> {
    let mut qemu = Qemu::new();
    if let Some(image) = image.bytes() {
        qemu = qemu.drive("disk", OsStr::from_bytes(image));
    }
    for description in descriptions {
        let description = description.get().ok_or(EINVAL)?;
        let ports = description
            .split(',')
            .filter_map(|option| option.strip_prefix("netdev="));
        qemu = ports.fold(qemu, Qemu::hub_port);
        qemu = match description.strip_prefix(CHILD) {
            Some(description) => qemu.child(description),
            None => qemu.device(description),
        };
    }
    Ok(qemu)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_qemu_open(
    descriptions: *const Text,
    count: c_int,
    image: Text,
    out: *mut *mut DeviceHandle,
) -> c_int {
    status(|| {
        if descriptions.is_null() || out.is_null() || count <= 0 {
            return Err(EINVAL);
        }
        // SAFETY: the header asks for `count` strings.
        let descriptions = unsafe { slice::from_raw_parts(descriptions, count as usize) };
        let started = configure(descriptions, image)?.start(Machine::builder(checker::spec()));
        let (machine, devices) = started.map_err(explain)?;
        let bus = DeviceHandle::new(&machine.tag().clone(), Some(Checker::new(machine)))?;
        let mut devices = devices.into_iter();
        for (index, description) in descriptions.iter().enumerate() {
            let handle = match description.get().is_some_and(|it| it.starts_with(CHILD)) {
                true => ptr::null_mut(),
                false => bus.plug(devices.next()),
            };
            // SAFETY: the header asks for room for a handle for each description.
            unsafe { out.add(index).write(handle) };
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_vfio_open(address: Text, out: Out<'_, *mut DeviceHandle>) -> c_int {
    status(|| {
        let out = out.ok_or(EINVAL)?;
        let address = address
            .get()
            .ok_or(EINVAL)?
            .parse()
            .map_err(explain)
            .or(Err(EINVAL))?;
        // As on FreeBSD, a device has its line until its driver asks for messages.
        let options = OpenOptions::new().interrupt(InterruptKind::Line);
        let device = Arc::new(options.open(address).map_err(explain)?);
        out.write(DeviceHandle::new(device.dma_tag(), None)?.plug(Some(device)));
        Ok(())
    })
}
