//! `struct resource`: granting one, and bus_space(9) on it.

use std::{
    collections::BTreeSet,
    ffi::c_int,
    ptr::NonNull,
    sync::{Arc, Mutex},
};

use busdma_device::{Device, DeviceError, Registers, Width};
use busdma_sim::{Kind::UseAfterDestroy, Machine};

use super::{
    Call, Checker,
    device::{DeviceHandle, width},
    lock,
};
use crate::abi::{EINVAL, Text, status};

const SYS_RES_IRQ: c_int = 1;
const SYS_RES_MEMORY: c_int = 3;
const SYS_RES_IOPORT: c_int = 4;
const FIRST_BAR: c_int = 0x10;
const INTERRUPT_PIN: usize = 0x3d;

pub(super) struct Resource {
    id: c_int,
    /// `None` once it has been released.
    grant: Mutex<Option<Kind>>,
    checker: Option<Checker>,
    /// The device's set, which has `id` in it until the release.
    held: Arc<Mutex<BTreeSet<(bool, c_int)>>>,
}

#[derive(Clone)]
pub(super) enum Kind {
    Registers(Arc<dyn Registers>),
    Interrupt {
        vector: u16,
    },
    /// A window that has not been aimed yet.
    Blank,
}

/// The rest of a block of registers, from an offset within it.
struct Window {
    registers: Arc<dyn Registers>,
    start: usize,
}

impl Registers for Window {
    fn size(&self) -> usize {
        self.registers.size() - self.start
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        (self.registers).read(offset.saturating_add(self.start), width)
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        // SAFETY: it is the same write to the same device, for which the caller answers.
        unsafe { (self.registers).write(offset.saturating_add(self.start), width, value) }
    }

    fn pointer(&self) -> Result<NonNull<u8>, DeviceError> {
        // SAFETY: `start` is within the block that the pointer leads to.
        Ok(unsafe { self.registers.pointer()?.add(self.start) })
    }
}

impl Kind {
    fn is_interrupt(&self) -> bool {
        matches!(self, Self::Interrupt { .. })
    }
}

impl Resource {
    /// What it stands for. A use after the release is a finding at `site`.
    pub(super) fn kind(&self, site: Text) -> Option<Kind> {
        let kind = lock(&self.grant).clone();
        if let (None, Some(checker)) = (&kind, self.checker) {
            let message = "a resource was used after its release";
            let report = |machine: &Machine| machine.report(UseAfterDestroy, message, &[]);
            checker.blame(site, || checker.with_machine(report));
        }
        kind
    }
}

fn registers(resource: Option<&Resource>, site: Text) -> Option<Arc<dyn Registers>> {
    match resource?.kind(site)? {
        Kind::Registers(registers) => Some(registers),
        Kind::Interrupt { .. } | Kind::Blank => None,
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
fn interrupt(hardware: &dyn Device, messages: u16, id: c_int) -> Option<Kind> {
    let has_pin = || (hardware.configuration()).is_ok_and(|it| it.read8(INTERRUPT_PIN) != 0);
    let vector = match (messages, u16::try_from(id).ok()?) {
        (0, 0) if has_pin() => 0,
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
        SYS_RES_IRQ => interrupt(hardware, *lock(&device.messages), id)?,
        SYS_RES_MEMORY | SYS_RES_IOPORT => bar(hardware, id, kind == SYS_RES_IOPORT)?,
        _ => return None,
    };
    let was_free = lock(&device.held).insert((kind.is_interrupt(), id));
    was_free.then(|| {
        Box::new(Resource {
            id,
            grant: Mutex::new(Some(kind)),
            checker: device.checker,
            held: device.held.clone(),
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_window(device: Option<&DeviceHandle>) -> Box<Resource> {
    Box::new(Resource {
        id: 0,
        grant: Mutex::new(Some(Kind::Blank)),
        checker: device.and_then(|device| device.checker),
        held: Arc::default(),
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_aim(
    window: Option<&Resource>,
    space: Option<&Resource>,
    start: usize,
) -> c_int {
    status(|| {
        let registers = registers(space, Text::NULL).filter(|it| start < it.size());
        let registers = registers.ok_or(EINVAL)?;
        let mut grant = lock(&window.ok_or(EINVAL)?.grant);
        let kind = grant.as_mut().filter(|kind| !kind.is_interrupt());
        *kind.ok_or(EINVAL)? = Kind::Registers(Arc::new(Window { registers, start }));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_id(resource: Option<&Resource>) -> c_int {
    resource.map_or(-1, |resource| resource.id)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_resource_release(pointer: *mut Resource) -> c_int {
    /// Under the checker they stay, so that a late use is a finding and not a crash.
    static RELEASED: Mutex<Vec<&Resource>> = Mutex::new(Vec::new());

    status(|| {
        // SAFETY: it is NULL, or a box that is freed only below.
        let resource = unsafe { pointer.as_ref() }.ok_or(EINVAL)?;
        let kind = lock(&resource.grant).take().ok_or(EINVAL)?;
        lock(&resource.held).remove(&(kind.is_interrupt(), resource.id));
        match resource.checker {
            Some(_) => lock(&RELEASED).push(resource),
            // SAFETY: C gives it up here.
            None => drop(unsafe { Box::from_raw(pointer) }),
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_size(resource: Option<&Resource>) -> usize {
    registers(resource, Text::NULL).map_or(0, |registers| registers.size())
}

#[unsafe(no_mangle)]
extern "C" fn busdma_resource_pointer(resource: Option<&Resource>) -> Option<NonNull<u8>> {
    registers(resource, Text::NULL)?.pointer().ok()
}

#[unsafe(no_mangle)]
extern "C" fn busdma_space_read(resource: Option<&Resource>, offset: usize, bytes: c_int) -> u64 {
    let access = registers(resource, Call::begin().site()).zip(width(bytes));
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
    let Some((registers, width)) = registers(resource, site).zip(width(bytes)) else {
        return;
    };
    // SAFETY: the C driver answers for what its device does.
    let write = || unsafe { registers.write(offset, width, value & width.all_ones()) };
    match resource.and_then(|resource| resource.checker) {
        Some(checker) => checker.blame(site, write),
        None => write(),
    }
}
