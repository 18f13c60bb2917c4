//! `<busdma/pci.h>`: opening QEMU's devices and real ones.

use std::{
    ffi::{OsStr, c_int},
    os::unix::ffi::OsStrExt,
    slice,
    sync::Arc,
};

use busdma_device::Device;
use busdma_qemu::Qemu;
use busdma_sim::Machine;
use busdma_vfio::PciDevice;

use super::{
    Checker, checker,
    device::{DeviceHandle, explain},
};
use crate::abi::{EINVAL, Errno, Out, Text, status};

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
        qemu = ports.fold(qemu, Qemu::hub_port).device(description);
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
        for (index, device) in devices.into_iter().enumerate() {
            // SAFETY: there is a device for each description, and room for as many.
            unsafe { out.add(index).write(bus.plug(Some(device))) };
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
        let device = Arc::new(PciDevice::open(address).map_err(explain)?);
        out.write(DeviceHandle::new(device.dma_tag(), None)?.plug(Some(device)));
        Ok(())
    })
}
