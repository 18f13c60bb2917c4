//! `<sys/mutex.h>`.

use core::{
    ffi::c_int,
    mem, ptr,
    sync::atomic::{
        AtomicUsize,
        Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

use kthread::{Channel, RawMutex};

use super::kernel;
use crate::{abi::Text, system};

const MTX_RECURSE: c_int = 0x4;
const INITIALISED: usize = 0x6d74_7821;

/// What lies in a `struct mtx`.
#[repr(C)]
pub(crate) struct Mtx {
    magic: usize,
    raw: RawMutex,
    recursive: bool,
    /// How many more times than once the holder has taken it.
    depth: AtomicUsize,
    /// How many tags may still lock it for a deferred load.
    pins: AtomicUsize,
}

const _: () = assert!(
    size_of::<Mtx>() <= size_of::<[usize; 8]>() && align_of::<Mtx>() <= align_of::<usize>()
);

impl Mtx {
    /// `pointer` must be NULL, or a `struct mtx` that stays in place for `'a`.
    pub(super) unsafe fn try_at<'a>(pointer: *const Self) -> Option<&'a Self> {
        // SAFETY: the caller's promise. The first word is set only while the rest is valid.
        unsafe { (*pointer.cast::<usize>().as_ref()? == INITIALISED).then(|| &*pointer) }
    }

    /// As for [`try_at`](Self::try_at).
    pub(crate) unsafe fn at<'a>(pointer: *const Self) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe { Self::try_at(pointer) }.unwrap_or_else(|| misuse(pointer, "is not initialised"))
    }

    fn is_owned(&self) -> bool {
        self.raw.is_owned()
    }

    pub(super) fn is_owned_once(&self) -> bool {
        self.is_owned() && self.depth.load(Relaxed) == 0
    }

    fn recurse(&self) -> bool {
        let allowed = self.recursive && self.is_owned();
        allowed.then(|| self.depth.fetch_add(1, Relaxed)).is_some()
    }

    pub(crate) fn lock(&self) {
        if !self.recurse() && self.raw.lock().is_err() {
            misuse(self, "is not recursive, and this thread holds it already");
        }
    }

    pub(crate) fn unlock(&self) {
        if self.is_owned() && self.depth.load(Relaxed) != 0 {
            self.depth.fetch_sub(1, Relaxed);
        } else if self.raw.unlock().is_err() {
            misuse(self, "is not held by this thread");
        }
    }

    /// Makes `mtx_destroy` wait for the [`unpin`](Self::unpin).
    pub(crate) fn pin(&self) {
        self.pins.fetch_add(1, SeqCst);
    }

    /// `pointer` must be pinned. It is no reference, because the mutex may be freed during the call.
    pub(crate) unsafe fn unpin(pointer: *const Self) {
        // SAFETY: the caller's promise.
        if unsafe { &(*pointer).pins }.fetch_sub(1, SeqCst) == 1 {
            kernel().wakeup(Self::unpinned(pointer));
        }
    }

    /// Drivers sleep on their mutex's address, or its container's, so this is one inside it.
    fn unpinned(pointer: *const Self) -> Channel {
        Channel::from_address(pointer.addr() + mem::offset_of!(Self, pins))
    }

    fn await_unpinned(&self) {
        let wait = |timeout| {
            let sleep = kernel().sleep(Self::unpinned(self), "mtxdestroy");
            sleep.timeout(timeout).until(|| self.pins.load(SeqCst) == 0)
        };
        if wait(Some(Duration::from_secs(1))).is_err() {
            system::log(format_args!(
                "mtx_destroy: waiting for a deferred load that needs the mutex at {self:p}"
            ));
            // It has no time-out and no request ends it, so it cannot fail.
            let _ = wait(None);
        }
    }
}

fn misuse(mutex: *const Mtx, problem: &str) -> ! {
    system::fatal(format_args!("the mutex at {mutex:p} {problem}"))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_init(mutex: *mut Mtx, _name: Text, _type: Text, options: c_int) {
    if mutex.is_null() {
        misuse(mutex, "cannot be initialised");
    }
    let new = Mtx {
        magic: INITIALISED,
        raw: RawMutex::new_in(kernel()),
        recursive: options & MTX_RECURSE != 0,
        depth: AtomicUsize::new(0),
        pins: AtomicUsize::new(0),
    };
    // SAFETY: it is a `struct mtx`, which has room.
    unsafe { mutex.write(new) };
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_destroy(pointer: *mut Mtx) {
    // SAFETY: it is NULL or a `struct mtx`.
    let mutex = unsafe { Mtx::at(pointer) };
    // As on FreeBSD, the caller may hold it.
    while mutex.is_owned() {
        mutex.unlock();
    }
    mutex.await_unpinned();
    if !mutex.raw.try_lock() {
        misuse(mutex, "is being destroyed while another thread holds it");
    }
    mutex.unlock();
    // SAFETY: nothing uses it now, and the first word says so from here on.
    unsafe {
        ptr::drop_in_place(pointer);
        pointer.cast::<usize>().write(0);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_lock(mutex: *const Mtx) {
    // SAFETY: it is NULL or a `struct mtx`.
    unsafe { Mtx::at(mutex) }.lock();
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_trylock(mutex: *const Mtx) -> c_int {
    // SAFETY: it is NULL or a `struct mtx`.
    let mutex = unsafe { Mtx::at(mutex) };
    (mutex.recurse() || mutex.raw.try_lock()).into()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_unlock(mutex: *const Mtx) {
    // SAFETY: it is NULL or a `struct mtx`.
    unsafe { Mtx::at(mutex) }.unlock();
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_owned(mutex: *const Mtx) -> c_int {
    // SAFETY: it is NULL or a `struct mtx`.
    unsafe { Mtx::try_at(mutex) }
        .is_some_and(Mtx::is_owned)
        .into()
}
