//! The requests of `linux/vfio.h`.

use std::{fs::File, io, os::fd::AsRawFd, ptr};

use vfio_bindings::bindings::vfio::{VFIO_BASE, VFIO_TYPE};

#[cfg(test)]
type StandIn = Box<dyn FnMut(Request, usize) -> i32>;

#[cfg(test)]
thread_local! {
    /// Answers this thread's requests in the kernel's place.
    pub(crate) static STAND_IN: std::cell::RefCell<Option<StandIn>> = None.into();
}

/// Each is its distance from `VFIO_BASE`.
#[derive(Clone, Copy)]
pub(crate) enum Request {
    SetIommu = 2,
    GroupStatus = 3,
    SetContainer = 4,
    DeviceFd = 6,
    RegionInfo = 8,
    IrqInfo = 9,
    SetIrqs = 10,
    Reset = 11,
    IommuInfo = 12,
    MapDma = 13,
    UnmapDma = 14,
}

impl Request {
    /// # Safety
    ///
    /// `argument` is what the request takes, and the caller answers for its effect.
    pub(crate) unsafe fn with_value(self, file: &File, argument: usize) -> io::Result<i32> {
        #[cfg(test)]
        if let Some(answer) = STAND_IN.with_borrow_mut(|it| Some(it.as_mut()?(self, argument))) {
            return Ok(answer);
        }
        let number = libc::_IO(VFIO_TYPE.into(), VFIO_BASE + self as u32);
        // SAFETY: `argument` is what the request takes, and the caller answers for its effect, as required.
        match unsafe { libc::ioctl(file.as_raw_fd(), number, argument) } {
            ..0 => Err(io::Error::last_os_error()),
            result => Ok(result),
        }
    }

    /// # Safety
    ///
    /// As for `with_value`. An `argsz` in `argument` is no more than its size.
    pub(crate) unsafe fn with<T: ?Sized>(self, file: &File, argument: &mut T) -> io::Result<i32> {
        // SAFETY: `argument` suits the request and holds any `argsz` bytes, as this function requires.
        unsafe { self.with_value(file, ptr::from_mut(argument).expose_provenance()) }
    }
}

/// One of the header's structures, with its `argsz`, the fields given, and zeros.
macro_rules! argument {
    ($type:ident { $($field:ident $(: $value:expr)?),* $(,)? }) => {{
        use vfio_bindings::bindings::vfio::$type;
        #[allow(clippy::needless_update, reason = "some callers give every field")]
        $type { argsz: size_of::<$type>() as u32, $($field $(: $value)?,)* ..Default::default() }
    }};
}
pub(crate) use argument;
