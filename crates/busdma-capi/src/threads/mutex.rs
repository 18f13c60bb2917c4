//! `<sys/mutex.h>`.

use core::{
    ffi::c_int,
    fmt, hint, mem, ptr,
    sync::atomic::{
        AtomicU16, AtomicUsize,
        Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

use kthread::{Channel, RawMutex};

use super::kernel;
use crate::{
    abi::{Misuse, Text},
    system::{self, Call},
};

const MTX_SPIN: usize = 0x1;
const MTX_RECURSE: usize = 0x4;
const MTX_NOWITNESS: usize = 0x8;
const OPTIONS: usize = MTX_SPIN | MTX_RECURSE | MTX_NOWITNESS;
const INITIALISED: usize = 0x6d74_7820;
const DESTROYED: usize = 0x6465_6164;

const MA_OWNED: c_int = 0x1;
const MA_RECURSED: c_int = 0x8;
const MA_NOTRECURSED: c_int = 0x10;

/// What lies in a `struct mtx`.
#[repr(C)]
pub(crate) struct Mtx {
    /// `INITIALISED`, with the options.
    magic: usize,
    name: Text,
    raw: RawMutex,
    /// How many more times than once the holder has taken it.
    depth: AtomicU16,
    /// How many threads are asleep in `raw`, which `mtx_destroy` must not overwrite under them.
    waiters: AtomicU16,
    /// How many tags may still lock it for a deferred load.
    pins: AtomicUsize,
}

/// What `mtx_destroy` leaves there.
#[repr(C)]
struct Remains {
    /// `DESTROYED`.
    magic: usize,
    name: Text,
    destroyed_at: Text,
}

const _: () = assert!(
    size_of::<Mtx>() <= size_of::<[usize; 8]>() && align_of::<Mtx>() <= align_of::<usize>()
);

/// A mutex as messages name it.
#[derive(Clone, Copy)]
struct Label(Text, *const Mtx);

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.get() {
            Some(name) => write!(f, "the mutex `{name}`"),
            None => write!(f, "the mutex at {:p}", self.1),
        }
    }
}

impl Mtx {
    /// `pointer` must be NULL, or a `struct mtx` that stays in place for `'a`.
    pub(super) unsafe fn try_at<'a>(pointer: *const Self) -> Option<&'a Self> {
        // SAFETY: it is NULL or a `struct mtx`, as required, whose first word is set only while it is valid.
        unsafe { (*pointer.cast::<usize>().as_ref()? & !OPTIONS == INITIALISED).then(|| &*pointer) }
    }

    /// As for [`try_at`](Self::try_at).
    pub(crate) unsafe fn at<'a>(pointer: *const Self) -> &'a Self {
        // SAFETY: `pointer` is NULL or a `struct mtx` that stays in place, as this function requires.
        unsafe { Self::for_call(pointer, Call::UNKNOWN) }
    }

    /// As for [`try_at`](Self::try_at).
    pub(super) unsafe fn for_call<'a>(pointer: *const Self, call: Call) -> &'a Self {
        // SAFETY: `pointer` is NULL or a `struct mtx` that stays in place, as this function requires.
        if let Some(mutex) = unsafe { Self::try_at(pointer) } {
            return mutex;
        }
        // SAFETY: `pointer` is NULL or a `struct mtx` that stays in place, as this function requires.
        unsafe { Self::not_initialised(pointer, |misuse, message| call.fail(misuse, message)) }
    }

    /// Few drivers look at what a sleep returns, so its EINVAL alone would leave them spinning.
    ///
    /// `pointer` is as for [`try_at`](Self::try_at).
    pub(super) unsafe fn report_refused_sleep(pointer: *const Self, call: Call) {
        // SAFETY: `pointer` is NULL or a `struct mtx` that stays in place, as this function requires.
        let Some(mutex) = (unsafe { Self::try_at(pointer) }) else {
            // SAFETY: as above.
            return unsafe { Self::not_initialised(pointer, |misuse, it| call.object(misuse, it)) };
        };
        let label = Label(mutex.name, pointer);
        let message = format_args!("{label} must be held exactly once to sleep with it");
        call.object(Misuse::Other, message);
    }

    /// Tells `complain` why `pointer`, which is as for [`try_at`](Self::try_at), is no mutex.
    unsafe fn not_initialised<T>(
        pointer: *const Self,
        complain: impl FnOnce(Misuse, fmt::Arguments<'_>) -> T,
    ) -> T {
        // SAFETY: `pointer` is NULL or a `struct mtx` that stays in place, as this function requires.
        if let Some(remains) = unsafe { Self::remains(pointer) } {
            let (label, site) = (Label(remains.name, pointer), remains.destroyed_at.get());
            let (at, site) = site.map_or(("", ""), |site| (" at ", site));
            let message = format_args!("{label} is not initialised: it was destroyed{at}{site}");
            return complain(Misuse::AfterDestroy, message);
        }
        let label = Label(Text::NULL, pointer);
        complain(Misuse::Other, format_args!("{label} is not initialised"))
    }

    /// As for [`try_at`](Self::try_at).
    unsafe fn remains<'a>(pointer: *const Self) -> Option<&'a Remains> {
        // SAFETY: it is NULL or a `struct mtx`, as required, whose first word says what the rest is.
        unsafe { (*pointer.cast::<usize>().as_ref()? == DESTROYED).then(|| &*pointer.cast()) }
    }

    fn misuse(&self, call: Call, misuse: Misuse, problem: &str) -> ! {
        call.fail(misuse, format_args!("{} {problem}", Label(self.name, self)))
    }

    fn is_owned(&self) -> bool {
        self.raw.is_owned()
    }

    fn is_recursed(&self) -> bool {
        self.depth.load(Relaxed) != 0
    }

    pub(super) fn is_owned_once(&self) -> bool {
        self.is_owned() && !self.is_recursed()
    }

    fn recurse(&self) -> bool {
        let allowed = self.magic & MTX_RECURSE != 0 && self.is_owned();
        allowed.then(|| self.depth.fetch_add(1, Relaxed)).is_some()
    }

    /// Where handlers run on threads, a spin mutex has no reason to differ from the other kind.
    fn spins(&self) -> bool {
        system::HAS_INTERRUPTS && self.magic & MTX_SPIN != 0
    }

    fn try_acquire(&self) -> bool {
        if !self.spins() {
            return self.raw.try_lock();
        }
        system::mask_interrupts();
        let acquired = self.raw.try_lock();
        if !acquired {
            system::unmask_interrupts();
        }
        acquired
    }

    /// Runs `work`, which takes this mutex, as a part of `call`.
    pub(super) fn taken_in<T>(&self, call: Call, work: impl FnOnce() -> T) -> T {
        // SAFETY: `mtx_init` got the name from `lasting`.
        unsafe {
            call.take(
                (ptr::from_ref(self).addr(), self.magic & OPTIONS),
                self.name,
                work,
            )
        }
    }

    /// For a deferred load, which `mtx_destroy` waits for.
    pub(crate) fn lock(&self) {
        // With no address, the checker does not take this for a waiter that a destroy would strand.
        let (call, unplaced) = (Call::UNKNOWN, (0, self.magic & OPTIONS));
        // SAFETY: `mtx_init` got the name from `lasting`.
        unsafe { call.take(unplaced, self.name, || self.lock_for(call)) };
    }

    pub(super) fn lock_for(&self, call: Call) {
        if self.recurse() {
            return;
        }
        if self.is_owned() {
            let problem = "is not recursive, and this thread holds it already";
            self.misuse(call, Misuse::Relock, problem);
        }
        while self.spins() {
            if self.try_acquire() {
                return;
            }
            hint::spin_loop();
        }
        if !self.raw.lock_if_free() {
            self.waiters.fetch_add(1, SeqCst);
            // It fails only for the holder.
            let _ = self.raw.lock();
            self.waiters.fetch_sub(1, SeqCst);
        }
    }

    pub(crate) fn unlock(&self) {
        self.unlock_for(Call::UNKNOWN);
    }

    fn unlock_for(&self, call: Call) {
        // The next holder may free it.
        let spins = self.spins();
        if self.is_owned() && self.is_recursed() {
            self.depth.fetch_sub(1, Relaxed);
        } else if self.raw.unlock().is_err() {
            self.misuse(call, Misuse::Other, "is not held by this thread");
        } else if spins {
            system::unmask_interrupts();
        }
    }

    /// Makes `mtx_destroy` wait for the [`unpin`](Self::unpin).
    pub(crate) fn pin(&self) {
        self.pins.fetch_add(1, SeqCst);
    }

    /// `pointer` must be pinned. It is no reference, because the mutex may be freed during the call.
    pub(crate) unsafe fn unpin(pointer: *const Self) {
        // SAFETY: the pin that this function requires keeps the mutex alive until the subtraction.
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
            let sleep = kernel()
                .sleep(Self::unpinned(self), "mtxdestroy")
                .for_a_lock();
            sleep.timeout(timeout).until(|| self.pins.load(SeqCst) == 0)
        };
        if wait(Some(Duration::from_secs(1))).is_err() {
            system::log(format_args!(
                "mtx_destroy: waiting for a deferred load that needs {}",
                Label(self.name, self)
            ));
            // It has no time-out and no request ends it, so it cannot fail.
            let _ = wait(None);
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_init(mutex: *mut Mtx, name: Text, _type: Text, options: c_int) {
    let call = Call::begin();
    if mutex.is_null() {
        let label = Label(name, mutex);
        system::fatal(format_args!("{label} cannot be initialised: it is NULL"));
    }
    // The memory may hold anything, so only the checker's records can tell whether it is in use.
    call.initialise(mutex.addr()..mutex.addr() + size_of::<Mtx>());
    let new = Mtx {
        magic: INITIALISED | (options as usize & OPTIONS),
        name: system::lasting(name, call),
        // FreeBSD lets Giant's holder sleep. A port defines that mutex itself, so it goes by its name.
        raw: match name.bytes() {
            Some(b"Giant") => RawMutex::sleepable_in(kernel()),
            _ => RawMutex::new_in(kernel()),
        },
        depth: AtomicU16::new(0),
        waiters: AtomicU16::new(0),
        pins: AtomicUsize::new(0),
    };
    // SAFETY: it is a `struct mtx`, which has room.
    unsafe { mutex.write(new) };
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_destroy(pointer: *mut Mtx) {
    let call = Call::begin();
    // SAFETY: it is NULL or a `struct mtx`.
    let mutex = unsafe { Mtx::for_call(pointer, call) };
    call.destroy(pointer.addr(), Label(mutex.name, pointer));
    // As on FreeBSD, the caller may hold it.
    while mutex.is_owned() {
        mutex.unlock();
    }
    call.run(|| mutex.await_unpinned());
    if !mutex.try_acquire() || mutex.waiters.load(SeqCst) != 0 {
        let problem = "is being destroyed while another thread holds it or waits for it";
        mutex.misuse(call, Misuse::AfterDestroy, problem);
    }
    mutex.unlock();
    let remains = Remains {
        magic: DESTROYED,
        name: mutex.name,
        destroyed_at: call.site(),
    };
    // SAFETY: nothing uses it now, and the first word says so from here on.
    unsafe {
        ptr::drop_in_place(pointer);
        pointer.cast::<Remains>().write(remains);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_lock(mutex: *const Mtx) {
    let call = Call::begin();
    // SAFETY: it is NULL or a `struct mtx`.
    let mutex = unsafe { Mtx::for_call(mutex, call) };
    mutex.taken_in(call, || mutex.lock_for(call));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_trylock(mutex: *const Mtx) -> c_int {
    let call = Call::begin();
    // SAFETY: it is NULL or a `struct mtx`.
    let mutex = unsafe { Mtx::for_call(mutex, call) };
    mutex
        .taken_in(call, || mutex.recurse() || mutex.try_acquire())
        .into()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_unlock(mutex: *const Mtx) {
    let call = Call::begin();
    // SAFETY: it is NULL or a `struct mtx`.
    unsafe { Mtx::for_call(mutex, call) }.unlock_for(call);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_spinning(pointer: *const Mtx) -> *const Mtx {
    // SAFETY: it is NULL or a `struct mtx`.
    if let Some(mutex) = unsafe { Mtx::try_at(pointer) }.filter(|it| it.magic & MTX_SPIN == 0) {
        mutex.misuse(Call::begin(), Misuse::Other, "is not a spin mutex");
    }
    pointer
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_assert(pointer: *const Mtx, what: c_int, text: Text) {
    let call = Call::begin();
    // SAFETY: it is NULL or a `struct mtx`.
    let mutex = unsafe { Mtx::try_at(pointer) };
    let owned = mutex.is_some_and(Mtx::is_owned);
    let recursed = owned && mutex.is_some_and(Mtx::is_recursed);
    let refuted = if recursed {
        MA_NOTRECURSED
    } else {
        MA_RECURSED
    };
    if owned != (what & MA_OWNED != 0) || what & refuted != 0 {
        let label = Label(mutex.map_or(Text::NULL, |it| it.name), pointer);
        let state = match (owned, recursed) {
            (false, _) => "does not hold",
            (true, false) => "holds",
            (true, true) => "has recursed on",
        };
        let text = text.get().unwrap_or_default();
        let message = format_args!("{text}: this thread {state} {label}");
        call.fail(Misuse::Other, message);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_owned(mutex: *const Mtx) -> c_int {
    // SAFETY: it is NULL or a `struct mtx`.
    unsafe { Mtx::try_at(mutex) }
        .is_some_and(Mtx::is_owned)
        .into()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_recursed(mutex: *const Mtx) -> c_int {
    // SAFETY: it is NULL or a `struct mtx`.
    unsafe { Mtx::try_at(mutex) }
        .is_some_and(Mtx::is_recursed)
        .into()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_mtx_initialized(mutex: *const Mtx) -> c_int {
    // SAFETY: it is NULL or a `struct mtx`.
    unsafe { Mtx::try_at(mutex) }.is_some().into()
}
