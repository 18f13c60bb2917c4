//! A kthread host on the scheduler's half of `struct busdma_host`.

use core::{
    cell::Cell,
    ffi::{c_char, c_int, c_void},
    ptr::NonNull,
    time::Duration,
};

use kthread::{Error, Host, Start, Task};
use triomphe::Arc;

use crate::{
    abi::{EINVAL, Errno, allocate},
    threads::Running,
};

/// What lies in a `struct busdma_task`. All zeros is a valid one.
#[repr(C)]
struct Words {
    task: Task,
    local: Cell<*const Running>,
    /// How many spin mutexes the thread holds. They can be unlocked in any order, so what restores
    /// interrupts is kept here and not in the mutex.
    spin_depth: Cell<usize>,
    saved_interrupts: Cell<usize>,
}

const _: () = assert!(size_of::<Words>() <= size_of::<[usize; 8]>());

type Entry = unsafe extern "C" fn(*const c_void);

/// Declares the functions twice: as C gives them, and once they are known to be there.
macro_rules! functions {
    ($($name:ident: $type:ty,)*) => {
        #[repr(C)]
        pub(super) struct SchedulerTable {
            $($name: Option<$type>,)*
        }

        /// Invariant: the functions do what the header says.
        #[derive(Clone, Copy)]
        pub(super) struct Scheduler {
            $($name: $type,)*
        }

        impl SchedulerTable {
            pub(super) fn all_or_none(&self) -> Result<Option<Scheduler>, Errno> {
                if $(self.$name.is_none())&&* {
                    return Ok(None);
                }
                Ok(Some(Scheduler { $($name: self.$name.ok_or(EINVAL)?,)* }))
            }
        }
    };
}

functions! {
    spawn: unsafe extern "C" fn(Entry, *const c_void, *const c_char, usize) -> c_int,
    current: unsafe extern "C" fn() -> NonNull<Words>,
    park: unsafe extern "C" fn(u64),
    unpark: unsafe extern "C" fn(NonNull<Words>),
    now: unsafe extern "C" fn() -> u64,
    mask_interrupts: unsafe extern "C" fn() -> usize,
    restore_interrupts: unsafe extern "C" fn(usize),
}

impl Scheduler {
    fn with_words<T>(&self, work: impl FnOnce(&Words) -> T) -> T {
        // SAFETY: the invariant. Only this thread uses the cells.
        work(unsafe { (self.current)().as_ref() })
    }

    pub(super) fn with_local<T>(&self, work: impl FnOnce(&Cell<*const Running>) -> T) -> T {
        self.with_words(|words| work(&words.local))
    }

    pub(super) fn enter_spin_section(&self) {
        let saved = self.mask_interrupts();
        self.with_words(
            |words| match words.spin_depth.replace(words.spin_depth.get() + 1) {
                0 => words.saved_interrupts.set(saved),
                // SAFETY: it is from the latest masking, and the outermost one stays in force.
                _ => unsafe { self.restore_interrupts(saved) },
            },
        );
    }

    pub(super) fn leave_spin_section(&self) {
        self.with_words(|words| {
            if words.spin_depth.replace(words.spin_depth.get() - 1) == 1 {
                // SAFETY: every masking since that one has been undone.
                unsafe { self.restore_interrupts(words.saved_interrupts.get()) };
            }
        });
    }
}

/// `start` is the only count of an `Arc<Start>`.
unsafe extern "C" fn run(start: *const c_void) {
    // SAFETY: `start` is a count of an `Arc<Start>`, as this function requires.
    if let Ok(start) = Arc::try_unwrap(unsafe { Arc::from_raw(start.cast::<Start>()) }) {
        start.run();
    }
}

// SAFETY: the invariant. The header asks of each function what this trait does.
unsafe impl Host for Scheduler {
    fn spawn(&self, start: Start) -> Result<(), Error> {
        if start.cpu().is_some() {
            return Err(Error::Invalid("this host cannot bind a thread to a CPU"));
        }
        let mut name = [0_u8; 20];
        name[..19]
            .iter_mut()
            .zip(start.name().bytes())
            .for_each(|(to, from)| *to = from);
        let stack_size = start.stack_size().unwrap_or(0);
        let start = Arc::into_raw(allocate(start).or(Err(Error::NoMemory))?);
        // SAFETY: the invariant. The count goes to the new thread, or on failure back to us.
        unsafe {
            if (self.spawn)(run, start.cast(), name.as_ptr().cast(), stack_size) != 0 {
                drop(Arc::from_raw(start));
                return Err(Error::NoMemory);
            }
        }
        Ok(())
    }

    fn current(&self) -> NonNull<Task> {
        // SAFETY: the invariant.
        unsafe { (self.current)() }.cast()
    }

    fn park(&self, deadline: Option<Duration>) {
        let nanoseconds = deadline.and_then(|deadline| deadline.as_nanos().try_into().ok());
        // SAFETY: the invariant.
        unsafe { (self.park)(nanoseconds.unwrap_or(u64::MAX)) }
    }

    unsafe fn unpark(&self, task: NonNull<Task>) {
        // SAFETY: `task` is a live thread's and interrupts are masked, as this function requires.
        unsafe { (self.unpark)(task.cast()) }
    }

    fn now(&self) -> Duration {
        // SAFETY: the invariant.
        Duration::from_nanos(unsafe { (self.now)() })
    }

    fn mask_interrupts(&self) -> usize {
        // SAFETY: the invariant.
        unsafe { (self.mask_interrupts)() }
    }

    unsafe fn restore_interrupts(&self, saved: usize) {
        // SAFETY: `saved` is from the latest masking not yet undone, as this function requires.
        unsafe { (self.restore_interrupts)(saved) }
    }
}
