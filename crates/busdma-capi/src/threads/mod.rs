//! kthread(9) and kproc(9), and the calls that they lean on, all in one kernel.

mod control;
mod create;
mod events;
mod exit;
mod handles;
mod mutex;
mod registry;
mod sleep;
mod startup;

use core::{
    ffi::c_int,
    sync::atomic::{AtomicI32, Ordering::Relaxed},
    time::Duration,
};

pub(crate) use exit::{Running, without_exit};
use kthread::Kernel;
pub(crate) use mutex::Mtx;
use spin::Once;

use self::{events::Events, registry::Registry};
use crate::{
    abi::{EBUSY, EINVAL, EIO, Errno, Text, status},
    system,
};

static PROCESS_LIMIT: AtomicI32 = AtomicI32::new(i32::MAX);
static SHUTDOWN_SECONDS: AtomicI32 = AtomicI32::new(60);

struct World {
    kernel: Kernel,
    registry: Registry,
    events: Events,
}

static WORLD: Once<World> = Once::new();

fn world() -> &'static World {
    WORLD.call_once(|| {
        start().unwrap_or_else(|_| system::fatal(format_args!("no memory to start kthread")))
    })
}

fn start() -> Result<World, Errno> {
    let kernel = system::kernel_builder()
        .process_limit(PROCESS_LIMIT.load(Relaxed) as usize)
        .shutdown_timeout(Duration::from_secs(SHUTDOWN_SECONDS.load(Relaxed) as u64))
        .logger(system::log)
        .build()?;
    Ok(World {
        registry: Registry::new(&kernel)?,
        events: Events::new(&kernel),
        kernel,
    })
}

pub(crate) fn kernel() -> &'static Kernel {
    &world().kernel
}

fn registry() -> &'static Registry {
    &world().registry
}

/// For calls that have nothing to do before then, and must not allocate.
pub(crate) fn started_kernel() -> Option<&'static Kernel> {
    WORLD.get().map(|world| &world.kernel)
}

/// A number that no other live thread has, or `None` on a host with no threads.
pub(crate) fn this_thread() -> Option<usize> {
    system::with_local(|word| core::ptr::from_ref(word).addr())
}

/// 0 waits for ever. `hz` is 1000.
fn timeout(ticks: c_int) -> Result<Option<Duration>, Errno> {
    let ticks = u64::try_from(ticks).or(Err(EINVAL))?;
    Ok((ticks != 0).then_some(Duration::from_millis(ticks)))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_tune(name: Text, value: c_int) -> c_int {
    status(|| {
        let tunable = match name.get().filter(|_| value >= 0) {
            Some("kern.maxproc") => &PROCESS_LIMIT,
            Some("kern.shutdown.kproc_shutdown_wait") => &SHUTDOWN_SECONDS,
            _ => return Err(EINVAL),
        };
        let unused = !WORLD.is_completed();
        unused.then(|| tunable.store(value, Relaxed)).ok_or(EBUSY)
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_host_test() -> c_int {
    status(|| {
        system::has_threads().then_some(()).ok_or(EINVAL)?;
        let outcome = kthread::conformance::run(&system::kernel_builder().build()?);
        outcome
            .inspect_err(|failure| system::log(format_args!("{failure}")))
            .or(Err(EIO))
    })
}
