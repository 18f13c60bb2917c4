//! The library in a kernel: its heap, its panics and its log come from `struct busdma_host`.

mod scheduler;

use core::{
    alloc::{GlobalAlloc, Layout},
    cell::Cell,
    ffi::{c_char, c_int},
    fmt::{self, Write},
    panic::PanicInfo,
    ptr,
};

use busdma::{Tag, raw::RawMap};
use kthread::{Kernel, KernelBuilder};
use spin::Once;

use self::scheduler::{Scheduler, SchedulerTable};
use crate::{
    abi::{EBUSY, EINVAL, Misuse, Text, read_table, status},
    threads::Running,
};

type Malloc = unsafe extern "C" fn(usize, usize) -> *mut u8;
type Free = unsafe extern "C" fn(*mut u8, usize, usize);
type Print = unsafe extern "C" fn(*const c_char);

/// `struct busdma_host`.
#[repr(C)]
struct Table {
    size: usize,
    malloc: Option<Malloc>,
    free: Option<Free>,
    panic: Option<Print>,
    log: Option<Print>,
    scheduler: SchedulerTable,
}

/// Invariant: the functions do what the header says.
struct Host {
    malloc: Malloc,
    free: Free,
    panic: Print,
    log: Option<Print>,
    scheduler: Option<Scheduler>,
}

static HOST: Once<Host> = Once::new();

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_host_init(table: *const Table) -> c_int {
    status(|| {
        // SAFETY: the header; the fields are numbers and optional pointers.
        let table = unsafe { read_table(table) }?;
        let mut host = Some(Host {
            malloc: table.malloc.ok_or(EINVAL)?,
            free: table.free.ok_or(EINVAL)?,
            panic: table.panic.ok_or(EINVAL)?,
            log: table.log,
            scheduler: table.scheduler.all_or_none()?,
        });
        let _ = HOST.try_call_once(|| host.take().ok_or(()));
        host.is_none().then_some(()).ok_or(EBUSY)
    })
}

struct Heap;

#[global_allocator]
static HEAP: Heap = Heap;

// SAFETY: the invariant of `Host`. Until there is one, every allocation fails.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        HOST.get().map_or(ptr::null_mut(), |host| unsafe {
            (host.malloc)(layout.size(), layout.align())
        })
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        if let Some(host) = HOST.get() {
            // SAFETY: `pointer` is from `alloc`, and so this host's `malloc`, with `layout`, as required.
            unsafe { (host.free)(pointer, layout.size(), layout.align()) }
        }
    }
}

/// A C string that is cut where it is full.
struct Line {
    bytes: [u8; 256],
    len: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (to, from) in self.bytes[..255]
            .iter_mut()
            .skip(self.len)
            .zip(text.bytes())
        {
            *to = from;
            self.len += 1;
        }
        Ok(())
    }
}

fn print(to: Option<Print>, message: fmt::Arguments<'_>) {
    let mut line = Line {
        bytes: [0; 256],
        len: 0,
    };
    let _ = line.write_fmt(message);
    if let Some(to) = to {
        // SAFETY: it is one of the host's functions, and the last byte is still NUL.
        unsafe { to(line.bytes.as_ptr().cast()) }
    }
}

pub(crate) fn log(message: fmt::Arguments<'_>) {
    print(HOST.get().and_then(|host| host.log), message);
}

pub(crate) fn fatal(message: fmt::Arguments<'_>) -> ! {
    print(HOST.get().map(|host| host.panic), message);
    loop {
        core::hint::spin_loop();
    }
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    fatal(format_args!("{info}"))
}

fn scheduler() -> Option<&'static Scheduler> {
    HOST.get()?.scheduler.as_ref()
}

pub(crate) fn has_threads() -> bool {
    scheduler().is_some()
}

pub(crate) const HAS_INTERRUPTS: bool = true;

/// Interrupts stay masked until each such call has had an [`unmask_interrupts`].
pub(crate) fn mask_interrupts() {
    scheduler().inspect(|scheduler| scheduler.enter_spin_section());
}

pub(crate) fn unmask_interrupts() {
    scheduler().inspect(|scheduler| scheduler.leave_spin_section());
}

pub(crate) fn kernel_builder() -> KernelBuilder<impl kthread::Host> {
    let missing = || fatal(format_args!("busdma_host_init was given no scheduler"));
    Kernel::builder(*scheduler().unwrap_or_else(missing))
}

/// Lends the calling thread's own word, if there are threads.
pub(crate) fn with_local<T>(work: impl FnOnce(&Cell<*const Running>) -> T) -> Option<T> {
    Some(scheduler()?.with_local(work))
}

/// A kernel makes its own buses.
pub(crate) fn start_default_bus() {}

/// There is none, so the code that asks for it compiles to nothing.
#[derive(Clone, Copy)]
pub(crate) enum Checker {}

pub(crate) struct Grave;

impl Checker {
    pub(crate) fn blame<T>(self, _site: Text, _call: impl FnOnce() -> T) -> T {
        match self {}
    }

    pub(crate) fn wrong_tag(self, _tag: &Tag, _map: &RawMap) {}

    pub(crate) fn refused_destroy(self, _map: &RawMap) {}

    pub(crate) fn keep_grave<T>(self, _handle: *const T, _site: Text) -> Grave {
        match self {}
    }

    pub(crate) fn used_after_destroy(self, _what: &str, _grave: &Grave) {}

    pub(crate) fn default_lock(self, _map: &RawMap) {}
}

/// A call from C. A kernel's calls do not pass their lines.
#[derive(Clone, Copy)]
pub(crate) struct Call;

impl Call {
    pub(crate) const UNKNOWN: Self = Self;

    pub(crate) fn begin() -> Self {
        Self
    }

    pub(crate) fn site(self) -> Text {
        Text::NULL
    }

    pub(crate) fn run<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }

    pub(crate) unsafe fn take<T>(
        self,
        _mutex: (usize, usize),
        _name: Text,
        work: impl FnOnce() -> T,
    ) -> T {
        work()
    }

    pub(crate) fn leave_thread(self) {}

    pub(crate) fn initialise(self, _bytes: core::ops::Range<usize>) {}

    pub(crate) fn destroy(self, _address: usize, _label: impl fmt::Display) {}

    pub(crate) fn object(self, _misuse: Misuse, _message: fmt::Arguments<'_>) {}

    pub(crate) fn fail(self, _misuse: Misuse, message: fmt::Arguments<'_>) -> ! {
        fatal(message)
    }
}

/// The header asks a kernel for names that last.
pub(crate) fn lasting(name: Text, _call: Call) -> Text {
    name
}
