//! What allocates, and what happens when that fails.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::Mutex;
use std::time::Duration;

use kthread::{
    Channel, Error, Host, Kernel, Order, Priority, ShutdownEvent, Start, State, StdHost, Subsystem,
    Task,
};

thread_local! {
    /// How many more of this thread's allocations succeed.
    static ALLOWED: Cell<usize> = const { Cell::new(usize::MAX) };
    static LIVE: Cell<isize> = const { Cell::new(0) };
}

struct Rationed;

// SAFETY: it passes each call to the system's allocator, or reports failure.
unsafe impl GlobalAlloc for Rationed {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(left) = ALLOWED.get().checked_sub(1) else {
            return ptr::null_mut();
        };
        ALLOWED.set(left);
        LIVE.set(LIVE.get() + 1);
        // SAFETY: `layout` has a non-zero size, as this function requires.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get() - 1);
        // SAFETY: `memory` is from `alloc`, and so from `System`, with `layout`, as this function requires.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Rationed = Rationed;

fn with_allowance<R>(allocations: usize, f: impl FnOnce() -> R) -> R {
    ALLOWED.set(allocations);
    let result = f();
    ALLOWED.set(usize::MAX);
    result
}

/// Keeps one thread and never runs it, since the standard library aborts when it cannot allocate.
struct Shelf(&'static Mutex<Option<Start>>);

// SAFETY: it runs no threads, and its tasks are `StdHost`'s.
unsafe impl Host for Shelf {
    fn spawn(&self, start: Start) -> Result<(), Error> {
        *self.0.lock().unwrap() = Some(start);
        Ok(())
    }
    fn current(&self) -> NonNull<Task> {
        StdHost.current()
    }
    fn park(&self, _: Option<Duration>) {}
    unsafe fn unpark(&self, _: NonNull<Task>) {}
    fn now(&self) -> Duration {
        Duration::ZERO
    }
    fn mask_interrupts(&self) -> usize {
        0
    }
    unsafe fn restore_interrupts(&self, _: usize) {}
}

#[test]
fn each_failed_allocation_gives_an_error_and_leaks_nothing() {
    static SHELF: Mutex<Option<Start>> = Mutex::new(None);
    drop(SHELF.lock());
    let set_up = || {
        let captured = [7_u8; 32];
        let builder = Kernel::builder(Shelf(&SHELF)).logger(move |_| assert_eq!(captured[0], 7));
        let kernel = builder.build()?;
        kernel.sysinit(Subsystem(1), Order::FIRST, move |kernel| {
            let process = kernel.spawn_process("daemon", move |_| assert_eq!(captured[0], 7))?;
            process
                .suspend_on(ShutdownEvent::PreSync, Priority::LAST)
                .map(drop)
        })?;
        kernel.startup()
    };
    for allowed in 0.. {
        let before = LIVE.get();
        let outcome = with_allowance(allowed, set_up);
        *SHELF.lock().unwrap() = None;
        assert_eq!(LIVE.get(), before, "leak with {allowed} allocations");
        if outcome.is_ok() {
            assert!(allowed > 10, "only {allowed} allocations were tried");
            break;
        }
        assert_eq!(outcome, Err(Error::NoMemory));
    }
}

#[test]
fn wakeup_suspend_and_shutdown_work_with_no_memory_left() {
    const CHANNEL: Channel = Channel::from_address(8);
    // The standard library allocates a thread's own handle on first use.
    drop(std::thread::current());
    let kernel = Kernel::builder(StdHost).build().unwrap();
    let daemon = kernel.spawn("daemon", |me| {
        with_allowance(0, || {
            me.kernel().sleep(CHANNEL, "first").wait().unwrap();
            while me.keep_running() {
                let _ = me.kernel().sleep(CHANNEL, "idle").suspendable().wait();
            }
        });
    });
    let daemon = daemon.unwrap();
    daemon
        .suspend_on(ShutdownEvent::PreSync, Priority::LAST)
        .unwrap();
    let state = with_allowance(0, || {
        while !kernel.wakeup_one(CHANNEL) {
            std::thread::sleep(Duration::from_millis(1));
        }
        kernel.shutdown(0);
        daemon.state()
    });
    assert_eq!(state, State::Suspended);
}
