//! Creating threads and processes.

use core::{
    ffi::c_int,
    ptr::{self, NonNull},
};

use kthread::Channel;
use triomphe::Arc;

use super::{
    Running,
    exit::Entry,
    handles::{Name, ProcessHandle, ThreadHandle, keep},
    world,
};
use crate::abi::{EINVAL, Errno, Text, status, valid_prefix};

const RFSTOPPED: c_int = 0x2_0000;
/// RFFDG, RFPROC, RFMEM, RFNOWAIT and RFHIGHPID, which ask for nothing that a kernel process lacks.
const IGNORED_FLAGS: c_int = 0x4 | 0x10 | 0x20 | 0x40 | 0x4_0000;

/// `struct busdma_start`.
#[repr(C)]
struct Start {
    entry: Entry,
    page_size: usize,
    pages: c_int,
    flags: c_int,
    name: Name,
}

/// Where C wants a handle. It is no reference, because the new thread may use the place at once.
type Place<T> = Option<NonNull<*const T>>;

enum Home<'a> {
    Existing(&'static ProcessHandle),
    New(&'a [u8], Place<ProcessHandle>),
}

/// Creates the thread held, stores the handles, and then lets it run. The places must be writable.
unsafe fn create(start: &Start, home: Home<'_>, place: Place<ThreadHandle>) -> Result<(), Errno> {
    let pages = usize::try_from(start.pages).or(Err(EINVAL))?;
    if start.flags & !(RFSTOPPED | IGNORED_FLAGS) != 0 || !start.entry.is_complete() {
        return Err(EINVAL);
    }
    let world = world();
    let builder = world
        .kernel
        .thread(valid_prefix(&start.name))
        .start_stopped();
    let builder = builder.stack_size(pages.saturating_mul(start.page_size));
    let (builder, process, new) = match home {
        Home::Existing(process) => (
            builder.in_process(ProcessHandle::get(Some(process))?),
            process,
            None,
        ),
        Home::New(name, place) => {
            let owner = ProcessHandle::new(name)?;
            // SAFETY: it is kept for good below, unless a failure drops all that refers to it.
            let process = unsafe { &*Arc::as_ptr(&owner) };
            let builder = builder.in_new_process(valid_prefix(&process.name));
            (
                builder.process_channel(Channel::of(process)),
                process,
                Some((owner, place)),
            )
        }
    };
    let owner = ThreadHandle::new(&start.name, process)?;
    // SAFETY: as for the process.
    let (handle, entry) = (unsafe { &*Arc::as_ptr(&owner) }, start.entry);
    let builder = builder.channel(Channel::of(handle));
    let thread = builder.spawn(move |me| Running::enter(handle, me, entry))?;

    world.registry.add(keep(owner), thread.clone());
    // SAFETY: the caller's promise.
    unsafe {
        if let Some((owner, place)) = new {
            let process = keep(owner);
            place.inspect(|place| place.write(process));
        }
        place.inspect(|place| place.write(handle));
    }
    if start.flags & RFSTOPPED == 0 {
        // This fails only if its process has begun to exit since, which takes the thread along.
        let _ = thread.start();
    }
    Ok(())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_thread_add(
    start: Option<&Start>,
    process: Option<&'static ProcessHandle>,
    place: Place<ThreadHandle>,
) -> c_int {
    let home = Home::Existing(process.unwrap_or(world().registry.thread0.process));
    // SAFETY: the manual page.
    status(|| unsafe { create(start.ok_or(EINVAL)?, home, place) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_proc_create(
    start: Option<&Start>,
    place: Place<ProcessHandle>,
) -> c_int {
    status(|| {
        let start = start.ok_or(EINVAL)?;
        // SAFETY: the manual page.
        unsafe { create(start, Home::New(&start.name, place), None) }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_proc_thread_add(
    start: Option<&Start>,
    process_place: Place<ProcessHandle>,
    place: Place<ThreadHandle>,
    process_name: Text,
) -> c_int {
    status(|| {
        let _one_at_a_time = world().first_thread.lock();
        // SAFETY: the manual page asks that it holds NULL or a handle.
        let home = match unsafe { ptr::read(process_place.ok_or(EINVAL)?.as_ptr()).as_ref() } {
            Some(process) => Home::Existing(process),
            None => Home::New(process_name.bytes().ok_or(EINVAL)?, process_place),
        };
        // SAFETY: the manual page.
        unsafe { create(start.ok_or(EINVAL)?, home, place) }
    })
}
