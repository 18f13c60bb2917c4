//! `device_t`: its tag, its interrupt and its configuration space.

use std::{ffi::c_int, ptr, sync::Arc};

use busdma::Tag;
use busdma_device::Device;

use super::{Checker, log, resource::width};
use crate::{
    abi::{EINVAL, EIO, Errno, Opaque, status},
    dma::tag::{Barrier, Root, TagHandle},
    threads::without_exit,
};

const FILTER_SCHEDULE_THREAD: c_int = 0x4;

/// What a `device_t` points to.
pub(super) struct DeviceHandle {
    root: Arc<Root>,
    pub(super) checker: Option<Checker>,
    /// `None` for the simulated device, which has no registers and no interrupt.
    pub(super) hardware: Option<Arc<dyn Device>>,
}

impl DeviceHandle {
    pub(super) fn new(tag: &Tag, checker: Option<Checker>) -> Result<Self, Errno> {
        let root = Arc::new(Root::new(tag.clone(), checker, Barrier::Real)?);
        Ok(Self {
            root,
            checker,
            hardware: None,
        })
    }

    /// A handle for `device`, which is on this one's bus.
    #[cfg(target_os = "linux")]
    pub(super) fn plug(&self, device: Arc<dyn Device>) -> *mut Self {
        Box::into_raw(Box::new(Self {
            root: self.root.clone(),
            checker: self.checker,
            hardware: Some(device),
        }))
    }
}

fn hardware(handle: Option<&DeviceHandle>) -> Result<&dyn Device, Errno> {
    handle
        .and_then(|handle| handle.hardware.as_deref())
        .ok_or(EINVAL)
}

/// An error number cannot carry the cause.
pub(super) fn explain(error: impl std::fmt::Display) -> Errno {
    log(format_args!("busdma: {error}"));
    EIO
}

#[unsafe(no_mangle)]
extern "C" fn busdma_device_tag(device: Option<&DeviceHandle>) -> *const TagHandle {
    device.map_or(ptr::null(), |device| device.root.as_ptr())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_device_close(pointer: *mut DeviceHandle) -> c_int {
    status(|| {
        // SAFETY: it is NULL or a live handle. One with hardware is a box, which C gives up here.
        unsafe {
            hardware(pointer.as_ref())?.detach_interrupt();
            drop(Box::from_raw(pointer));
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_intr_setup(
    device: Option<&DeviceHandle>,
    filter: Option<unsafe extern "C" fn(Opaque) -> c_int>,
    handler: Option<unsafe extern "C" fn(Opaque)>,
    arg: Opaque,
) -> c_int {
    // SAFETY: the functions suit their argument until the teardown.
    let interrupt = move || unsafe {
        let scheduled = filter.is_none_or(|filter| filter(arg) & FILTER_SCHEDULE_THREAD != 0);
        if let (Some(handler), true) = (handler, scheduled) {
            handler(arg);
        }
    };
    status(|| {
        if filter.is_none() && handler.is_none() {
            return Err(EINVAL);
        }
        let attached =
            hardware(device)?.attach_interrupt(Box::new(move || without_exit(interrupt)));
        attached.map(drop).map_err(explain)
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_intr_teardown(device: Option<&DeviceHandle>) -> c_int {
    status(|| hardware(device).map(Device::detach_interrupt))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_config_read(
    device: Option<&DeviceHandle>,
    offset: c_int,
    bytes: c_int,
) -> u32 {
    let read = || {
        Some(
            hardware(device)
                .ok()?
                .configuration()
                .ok()?
                .read(offset as usize, width(bytes)?),
        )
    };
    read().map_or(u32::MAX, |value| value as u32)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_config_write(
    device: Option<&DeviceHandle>,
    offset: c_int,
    value: u32,
    bytes: c_int,
) {
    if let (Ok(Ok(space)), Some(width)) =
        (hardware(device).map(Device::configuration), width(bytes))
    {
        // SAFETY: the C driver answers for what its device does.
        unsafe { space.write(offset as usize, width, value.into()) }
    }
}
