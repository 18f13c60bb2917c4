//! Error numbers, strings and pointers, as C passes them.

use core::{
    ffi::{CStr, c_char, c_int, c_void},
    mem::MaybeUninit,
};

use triomphe::Arc;

use crate::system;

/// One of FreeBSD's error numbers. The headers translate those that differ on the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Errno(pub(crate) c_int);

pub(crate) const ESRCH: Errno = Errno(3);
pub(crate) const EIO: Errno = Errno(5);
pub(crate) const EDEADLK: Errno = Errno(11);
pub(crate) const ENOMEM: Errno = Errno(12);
pub(crate) const EBUSY: Errno = Errno(16);
pub(crate) const EINVAL: Errno = Errno(22);
pub(crate) const EAGAIN: Errno = Errno(35);
pub(crate) const EINPROGRESS: Errno = Errno(36);

impl From<busdma::Error> for Errno {
    fn from(error: busdma::Error) -> Self {
        Self(error.errno() as c_int)
    }
}

impl From<kthread::Error> for Errno {
    fn from(error: kthread::Error) -> Self {
        match error {
            kthread::Error::TimedOut | kthread::Error::ProcessLimit { .. } => EAGAIN,
            kthread::Error::Deadlock => EDEADLK,
            other => Self(other.errno()),
        }
    }
}

/// What C is told of `call`.
pub(crate) fn status(call: impl FnOnce() -> Result<(), Errno>) -> c_int {
    call().map_or_else(|error| error.0, |()| 0)
}

/// What a driver did wrong with a mutex.
#[derive(Clone, Copy)]
pub(crate) enum Misuse {
    AfterDestroy,
    Relock,
    Other,
}

/// Where C wants a result.
pub(crate) type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

pub(crate) fn allocate<T>(value: T) -> Result<Arc<T>, Errno> {
    Arc::try_new(value).or(Err(ENOMEM))
}

/// A pointer that is only handed back to C.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Opaque(pub(crate) *mut c_void);

// SAFETY: Rust never follows it, and the headers say on which threads C gets it back.
unsafe impl Send for Opaque {}
// SAFETY: as for `Send`.
unsafe impl Sync for Opaque {}

/// A string argument.
///
/// Invariant: it is NULL, or a C string that lasts for the call. It is kept for longer only
/// where a header asks that of the string.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Text(*const c_char);

// SAFETY: nothing writes to the string.
unsafe impl Sync for Text {}

impl From<&'static CStr> for Text {
    fn from(text: &'static CStr) -> Self {
        Self(text.as_ptr())
    }
}

impl Text {
    pub(crate) const NULL: Self = Self(core::ptr::null());

    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        // SAFETY: the invariant.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) }.to_bytes())
    }

    pub(crate) fn get(&self) -> Option<&str> {
        self.bytes().map(valid_prefix)
    }

    /// The string must last for good.
    #[cfg(feature = "std")]
    pub(crate) unsafe fn get_static(self) -> Option<&'static str> {
        // SAFETY: the string lasts for good, as this function requires, so it may be `'static`.
        self.get()
            .map(|text| unsafe { &*core::ptr::from_ref(text) })
    }
}

/// The text up to the first NUL, or the first byte that is not UTF-8.
pub(crate) fn valid_prefix(bytes: &[u8]) -> &str {
    let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    text.split('\0').next().unwrap_or_default()
}

/// Copies a table that starts with its own size. A newer header's table will do if it leaves the
/// fields that this library lacks as zero.
///
/// # Safety
///
/// `table` is NULL, or is aligned and has as many bytes as its first word says. Any bytes are a valid `T`.
pub(crate) unsafe fn read_table<T>(table: *const T) -> Result<T, Errno> {
    // SAFETY: a non-NULL `table` has `size` bytes, and any bytes are a valid `T`, as this function requires.
    unsafe {
        let size = *table.cast::<usize>().as_ref().ok_or(EINVAL)?;
        let excess = size.checked_sub(size_of::<T>()).ok_or(EINVAL)?;
        let unknown = core::slice::from_raw_parts(table.add(1).cast::<u8>(), excess);
        let understood = unknown.iter().all(|&byte| byte == 0);
        understood.then(|| table.read()).ok_or(EINVAL)
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_panic(message: Text) -> ! {
    system::fatal(format_args!("{}", message.get().unwrap_or_default()))
}
