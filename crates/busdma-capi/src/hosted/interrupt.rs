//! A device's interrupt, or its MSI-X messages, and their handlers.

use std::ffi::c_int;

use super::{
    device::{DeviceHandle, explain, hardware},
    lock,
    resource::{Kind, Resource},
};
use crate::{
    abi::{EBUSY, EINVAL, Errno, Opaque, Text, status},
    threads::without_exit,
};

const FILTER_SCHEDULE_THREAD: c_int = 0x4;

type Filter = unsafe extern "C" fn(Opaque) -> c_int;
type Handler = unsafe extern "C" fn(Opaque);

fn vector(irq: Option<&Resource>) -> Result<u16, Errno> {
    match irq.and_then(|irq| irq.kind(Text::NULL)).ok_or(EINVAL)? {
        Kind::Interrupt { vector } => Ok(vector),
        Kind::Registers(_) => Err(EINVAL),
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
    // SAFETY: the caller's promise.
    let interrupt = move || unsafe {
        let scheduled = filter.is_none_or(|filter| filter(arg) & FILTER_SCHEDULE_THREAD != 0);
        if let (Some(handler), true) = (handler, scheduled) {
            handler(arg);
        }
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
    status(|| {
        let (hardware, count) = (hardware(device)?, count.ok_or(EINVAL)?);
        let device = device.ok_or(EINVAL)?;
        let wanted = u16::try_from(*count).or(Err(EINVAL))?;
        let mut messages = lock(&device.messages);
        let holds_interrupt = lock(&device.held).iter().any(|&(interrupt, _)| interrupt);
        if holds_interrupt {
            return Err(EBUSY);
        }
        // A single vector may be the line, so one message is had by turning on two.
        let vectors = if wanted == 0 { 1 } else { wanted.max(2) };
        let enabled = hardware.enable_vectors(vectors).map_err(explain)?;
        *messages = if enabled < 2 { 0 } else { enabled.min(wanted) };
        *count = (*messages).into();
        Ok(())
    })
}
