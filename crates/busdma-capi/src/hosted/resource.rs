//! `struct resource`: granting one, and bus_space(9) on it.

use std::{
    collections::BTreeSet,
    ffi::c_int,
    ptr::NonNull,
    sync::{Arc, Mutex},
};

use busdma_device::{Device, Registers, Width};

use super::{
    Checker,
    device::{DeviceHandle, width},
    lock,
};
use crate::abi::{EINVAL, Text, status};

const SYS_RES_IRQ: c_int = 1;
const SYS_RES_MEMORY: c_int = 3;
const SYS_RES_IOPORT: c_int = 4;
const FIRST_BAR: c_int = 0x10;

pub(super) struct Resource {
    id: c_int,
    pub(super) kind: Kind,
    checker: Option<Checker>,
    /// The device's set, which has `id` in it for as long as this lives.
    held: Arc<Mutex<BTreeSet<(bool, c_int)>>>,
}

pub(super) enum Kind {
    Registers(Arc<dyn Registers>),
    Interrupt { vector: u16 },
}

impl Kind {
    fn is_interrupt(&self) -> bool {
        matches!(self, Self::Interrupt { .. })
    }
}

impl Drop for Resource {
    fn drop(&mut self) {
        lock(&self.held).remove(&(self.kind.is_interrupt(), self.id));
    }
}

fn registers(resource: Option<&Resource>) -> Option<&dyn Registers> {
    match &resource?.kind {
        Kind::Registers(registers) => Some(&**registers),
        Kind::Interrupt { .. } => None,
    }
}

/// The BAR at offset `id` of configuration space, if it is of the kind that is wanted.
fn bar(hardware: &dyn Device, id: c_int, wants_ports: bool) -> Option<Kind> {
    let bar = (0..6).find(|&bar| FIRST_BAR + 4 * c_int::from(bar) == id)?;
    let is_ports = hardware
        .configuration()
        .is_ok_and(|space| space.read(id as usize, Width::U32) & 1 != 0);
    let registers = (is_ports == wants_ports).then(|| hardware.registers(bar).ok())??;
    Some(Kind::Registers(registers))
}

/// Number 0 is the device's own interrupt. Messages, which take its place, count from 1.
fn interrupt(messages: u16, id: c_int) -> Option<Kind> {
    let vector = match (messages, u16::try_from(id).ok()?) {
        (0, 0) => 0,
        (_, id) => id.checked_sub(1).filter(|&vector| vector < messages)?,
    };
    Some(Kind::Interrupt { vector })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_alloc(
    device: Option<&DeviceHandle>,
    kind: c_int,
    id: c_int,
) -> Option<Box<Resource>> {
    let device = device?;
    let hardware = device.hardware.as_deref()?;
    let kind = match kind {
        SYS_RES_IRQ => interrupt(*lock(&device.messages), id)?,
        SYS_RES_MEMORY | SYS_RES_IOPORT => bar(hardware, id, kind == SYS_RES_IOPORT)?,
        _ => return None,
    };
    let was_free = lock(&device.held).insert((kind.is_interrupt(), id));
    was_free.then(|| {
        Box::new(Resource {
            id,
            kind,
            checker: device.checker,
            held: device.held.clone(),
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_id(resource: Option<&Resource>) -> c_int {
    resource.map_or(-1, |resource| resource.id)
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
extern "C" fn busdma_resource_pointer(resource: Option<&Resource>) -> Option<NonNull<u8>> {
    registers(resource)?.pointer().ok()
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
