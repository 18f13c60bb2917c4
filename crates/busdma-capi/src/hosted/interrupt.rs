//! A device's interrupt, or its messages, and their handlers.

use std::ffi::c_int;

use busdma_device::PciInterrupt;

use super::{
    device::{DeviceHandle, explain, hardware},
    lock,
    resource::{Kind, Resource},
};
use crate::{
    abi::{EBUSY, EINVAL, Errno, Opaque, Text, status},
    threads::without_exit,
};

const FILTER_STRAY: c_int = 0x1;
const FILTER_SCHEDULE_THREAD: c_int = 0x4;

type Filter = unsafe extern "C" fn(Opaque) -> c_int;
type Handler = unsafe extern "C" fn(Opaque);

fn vector(irq: Option<&Resource>) -> Result<u16, Errno> {
    match irq.and_then(|irq| irq.kind(Text::NULL)).ok_or(EINVAL)? {
        Kind::Interrupt { vector } => Ok(vector),
        Kind::Registers(_) | Kind::Blank => Err(EINVAL),
    }
}

/// The functions must suit `arg` until the teardown.
unsafe fn attach(
    device: Option<&DeviceHandle>,
    vector: u16,
    (filter, handler): (Option<Filter>, Option<Handler>),
    arg: Opaque,
) -> Result<(), Errno> {
    if filter.is_none() && handler.is_none() {
        return Err(EINVAL);
    }
    // SAFETY: the functions suit `arg` until the teardown, which drops this closure.
    let interrupt = move || unsafe {
        let verdict = filter.map_or(FILTER_SCHEDULE_THREAD, |filter| {
            busdma_sim::threads::in_handler("an interrupt filter", true, || filter(arg))
        });
        if let Some(handler) = handler.filter(|_| verdict & FILTER_SCHEDULE_THREAD != 0) {
            handler(arg);
        }
        verdict != FILTER_STRAY
    };
    let attached =
        hardware(device)?.attach_vector(vector, Box::new(move || without_exit(interrupt)));
    attached.map(drop).map_err(explain)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_irq_setup(
    device: Option<&DeviceHandle>,
    irq: Option<&Resource>,
    filter: Option<Filter>,
    handler: Option<Handler>,
    arg: Opaque,
) -> c_int {
    // SAFETY: the manual page asks for functions that suit their argument.
    status(|| unsafe { attach(device, vector(irq)?, (filter, handler), arg) })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_irq_teardown(device: Option<&DeviceHandle>, irq: Option<&Resource>) -> c_int {
    status(|| {
        hardware(device)?.detach_vector(vector(irq)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_intr_setup(
    device: Option<&DeviceHandle>,
    filter: Option<Filter>,
    handler: Option<Handler>,
    arg: Opaque,
) -> c_int {
    // SAFETY: as in `busdma_irq_setup`.
    status(|| unsafe { attach(device, 0, (filter, handler), arg) })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_intr_teardown(device: Option<&DeviceHandle>) -> c_int {
    status(|| hardware(device).map(|hardware| hardware.detach_vector(0)))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_messages_enable(
    device: Option<&DeviceHandle>,
    count: Option<&mut c_int>,
) -> c_int {
    status(|| enable(device, PciInterrupt::Msix, count.ok_or(EINVAL)?))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_msi_enable(device: Option<&DeviceHandle>, count: Option<&mut c_int>) -> c_int {
    status(|| enable(device, PciInterrupt::Msi, count.ok_or(EINVAL)?))
}

/// A device that is given no messages has its line.
fn enable(
    device: Option<&DeviceHandle>,
    mechanism: PciInterrupt,
    count: &mut c_int,
) -> Result<(), Errno> {
    let (hardware, device) = (hardware(device)?, device.ok_or(EINVAL)?);
    let wanted = u16::try_from(*count).or(Err(EINVAL))?;
    let mut messages = lock(&device.messages);
    let holds_interrupt = lock(&device.held).iter().any(|&(interrupt, _)| interrupt);
    if holds_interrupt {
        return Err(EBUSY);
    }
    let granted = match wanted {
        0 => Ok(0),
        _ => hardware
            .select_interrupts(mechanism, wanted)
            .map_err(explain),
    };
    *messages = granted.as_ref().copied().unwrap_or(0);
    if *messages == 0 {
        (hardware.select_interrupts(PciInterrupt::Intx, 1)).map_err(explain)?;
    }
    *count = granted?.into();
    Ok(())
}
