//! `device_t`: its tag and its configuration space.

use std::{
    collections::BTreeSet,
    ffi::{c_int, c_void},
    ptr,
    sync::{Arc, Mutex, atomic::AtomicPtr},
};

use busdma::{Bus, Tag};
use busdma_device::{Device, Width};

use super::{Checker, lock, log};
use crate::{
    abi::{EINVAL, EIO, Errno, status},
    dma::tag::{Root, TagHandle},
};

/// What a `device_t` points to.
pub(super) struct DeviceHandle {
    root: Arc<Root>,
    bus: Bus,
    pub(super) checker: Option<Checker>,
    /// `None` for the simulated device and for a child, which have no registers and no interrupt.
    pub(super) hardware: Option<Arc<dyn Device>>,
    /// Whether it is a box that C owns.
    boxed: bool,
    /// The resources that are granted: whether each is an interrupt, and its number.
    pub(super) held: Arc<Mutex<BTreeSet<(bool, c_int)>>>,
    /// How many messages the driver has been given.
    pub(super) messages: Mutex<u16>,
    context: AtomicPtr<c_void>,
}

impl DeviceHandle {
    pub(super) fn new(tag: &Tag, checker: Option<Checker>) -> Result<Self, Errno> {
        let root = Arc::new(Root::new(tag.clone(), checker, true)?);
        Ok(Self::on_bus(root, tag.bus().clone(), checker))
    }

    fn on_bus(root: Arc<Root>, bus: Bus, checker: Option<Checker>) -> Self {
        Self {
            root,
            bus,
            checker,
            hardware: None,
            boxed: false,
            held: Arc::default(),
            messages: Mutex::new(0),
            context: AtomicPtr::default(),
        }
    }

    /// Another handle on this one's bus.
    pub(super) fn plug(&self, hardware: Option<Arc<dyn Device>>) -> *mut Self {
        Box::into_raw(Box::new(Self {
            hardware,
            boxed: true,
            ..Self::on_bus(self.root.clone(), self.bus.clone(), self.checker)
        }))
    }
}

pub(super) fn hardware(handle: Option<&DeviceHandle>) -> Result<&dyn Device, Errno> {
    handle
        .and_then(|handle| handle.hardware.as_deref())
        .ok_or(EINVAL)
}

pub(super) fn width(bytes: c_int) -> Option<Width> {
    let widths = [Width::U8, Width::U16, Width::U32, Width::U64];
    widths.into_iter().find(|&width| width as c_int == bytes)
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
extern "C" fn busdma_device_page_size(device: Option<&DeviceHandle>) -> usize {
    device.map_or(0, |device| device.bus.page_size())
}

#[unsafe(no_mangle)]
extern "C" fn busdma_device_deferred_loads(device: Option<&DeviceHandle>) -> u64 {
    device.map_or(0, |device| device.bus.counters().deferred_loads)
}

#[unsafe(no_mangle)]
extern "C" fn busdma_device_child(parent: Option<&DeviceHandle>) -> *mut DeviceHandle {
    parent.map_or(ptr::null_mut(), |parent| parent.plug(None))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_device_context(device: Option<&DeviceHandle>) -> *mut *mut c_void {
    device.map_or(ptr::null_mut(), |device| device.context.as_ptr())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_device_close(pointer: *mut DeviceHandle) -> c_int {
    status(|| {
        // SAFETY: it is NULL or a live handle.
        let device = unsafe { pointer.as_ref() };
        let device = device.filter(|device| device.boxed).ok_or(EINVAL)?;
        if let Some(hardware) = &device.hardware {
            let vectors = (*lock(&device.messages)).max(1);
            (0..vectors).for_each(|vector| hardware.detach_vector(vector));
        }
        // SAFETY: it is a box, which C gives up here.
        drop(unsafe { Box::from_raw(pointer) });
        Ok(())
    })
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
