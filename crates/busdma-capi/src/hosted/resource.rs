//! `struct resource`, and bus_space(9) on it.

use std::{ffi::c_int, sync::Arc};

use busdma_device::{Registers, Width};

use super::{Checker, device::DeviceHandle};
use crate::abi::{EINVAL, Text, status};

const SYS_RES_IRQ: c_int = 1;
const SYS_RES_MEMORY: c_int = 3;
const SYS_RES_IOPORT: c_int = 4;
const FIRST_BAR: c_int = 0x10;

struct Resource {
    /// `None` for the interrupt.
    registers: Option<Arc<dyn Registers>>,
    checker: Option<Checker>,
}

pub(super) fn width(bytes: c_int) -> Option<Width> {
    let widths = [Width::U8, Width::U16, Width::U32, Width::U64];
    widths.into_iter().find(|&width| width as c_int == bytes)
}

fn registers(resource: Option<&Resource>) -> Option<&dyn Registers> {
    resource?.registers.as_deref()
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_alloc(
    device: Option<&DeviceHandle>,
    kind: c_int,
    id: c_int,
) -> Option<Box<Resource>> {
    let (hardware, checker) = (device?.hardware.as_ref()?, device?.checker);
    let registers = match kind {
        SYS_RES_IRQ => None,
        SYS_RES_MEMORY | SYS_RES_IOPORT => {
            let bar = (0..6).find(|&bar| FIRST_BAR + 4 * c_int::from(bar) == id)?;
            Some(hardware.registers(bar).ok()?)
        }
        _ => return None,
    };
    Some(Box::new(Resource { registers, checker }))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_release(resource: Option<Box<Resource>>) -> c_int {
    status(|| resource.map(drop).ok_or(EINVAL))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_size(resource: Option<&Resource>) -> usize {
    registers(resource).map_or(0, Registers::size)
}

#[unsafe(no_mangle)]
extern "C" fn busdma_space_read(resource: Option<&Resource>, offset: usize, bytes: c_int) -> u64 {
    let access = registers(resource).zip(width(bytes));
    access.map_or(u64::MAX, |(registers, width)| registers.read(offset, width))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_space_write(
    resource: Option<&Resource>,
    offset: usize,
    bytes: c_int,
    value: u64,
    site: Text,
) {
    let Some((registers, width)) = registers(resource).zip(width(bytes)) else {
        return;
    };
    // SAFETY: the C driver answers for what its device does.
    let write = || unsafe { registers.write(offset, width, value & width.all_ones()) };
    match resource.and_then(|resource| resource.checker) {
        Some(checker) => checker.blame(site, write),
        None => write(),
    }
}
