//! Creating threads and processes.

use core::{
    ffi::c_int,
    ptr::{self, NonNull},
};

use kthread::{Channel, MutexGuard};

use super::{
    Running,
    exit::Entry,
    handles::{Name, ProcessHandle, ThreadHandle},
    kernel, registry,
    registry::Tables,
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
    Existing(&'a ProcessHandle),
    New(&'a [u8], Place<ProcessHandle>),
}

/// Creates the thread held, stores the handles, and then lets it run. The places must be writable.
unsafe fn create(
    mut tables: MutexGuard<'_, Tables>,
    start: &Start,
    home: Home<'_>,
    place: Place<ThreadHandle>,
) -> Result<(), Errno> {
    let pages = usize::try_from(start.pages).or(Err(EINVAL))?;
    if start.flags & !(RFSTOPPED | IGNORED_FLAGS) != 0 || !start.entry.is_complete() {
        return Err(EINVAL);
    }
    tables.make_room()?;
    let (process, existing, process_place) = match home {
        Home::Existing(handle) => {
            let (handle, process) = tables.process(Some(handle))?;
            (handle, Some(process), None)
        }
        Home::New(name, place) => (ProcessHandle::new(name)?, None, place),
    };
    let handle = ThreadHandle::new(&start.name, process)?;
    let builder = kernel().thread(valid_prefix(&start.name));
    let builder = match &existing {
        Some(process) => builder.in_process(process),
        None => builder.in_new_process(valid_prefix(&handle.process.name)),
    };
    let (own, entry) = (handle.clone(), start.entry);
    let thread = builder
        .start_stopped()
        .stack_size(pages.saturating_mul(start.page_size))
        .channel(Channel::of(&*handle))
        .process_channel(Channel::of(&*handle.process))
        .spawn(move |me| Running::enter(own, me, entry))?;

    handle.number(&thread);
    // SAFETY: both places are writable, as this function requires.
    unsafe {
        process_place.inspect(|place| place.write(handle.show_process()));
        place.inspect(|place| place.write(handle.show()));
    }
    registry().add(&mut tables, handle, thread.clone());
    drop(tables);
    if start.flags & RFSTOPPED == 0 {
        // This fails only if its process has begun to exit since, which takes the thread along.
        let _ = thread.start();
    }
    Ok(())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_thread_add(
    start: Option<&Start>,
    process: Option<&ProcessHandle>,
    place: Place<ThreadHandle>,
) -> c_int {
    let home = Home::Existing(process.unwrap_or(&registry().thread0.process));
    // SAFETY: the manual page.
    status(|| unsafe { create(registry().lock(), start.ok_or(EINVAL)?, home, place) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_proc_create(
    start: Option<&Start>,
    place: Place<ProcessHandle>,
) -> c_int {
    status(|| {
        let start = start.ok_or(EINVAL)?;
        // SAFETY: the manual page.
        unsafe {
            create(
                registry().lock(),
                start,
                Home::New(&start.name, place),
                None,
            )
        }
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
        // It stays locked from finding the process missing until that is stored.
        let tables = registry().lock();
        // SAFETY: the manual page asks that it holds NULL or a handle.
        let home = match unsafe { ptr::read(process_place.ok_or(EINVAL)?.as_ptr()).as_ref() } {
            Some(process) => Home::Existing(process),
            None => Home::New(process_name.bytes().ok_or(EINVAL)?, process_place),
        };
        // SAFETY: the manual page.
        unsafe { create(tables, start.ok_or(EINVAL)?, home, place) }
    })
}
