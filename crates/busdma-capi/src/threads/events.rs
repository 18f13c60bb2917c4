//! Start-up steps and shutdown handlers.

use core::{
    ffi::c_int,
    mem, ptr,
    sync::atomic::{AtomicPtr, Ordering::SeqCst},
};

use kthread::{HandlerId, Order, Priority, ShutdownEvent, Subsystem};
use spin::Once;
use triomphe::Arc;

use super::{kernel, without_exit};
use crate::{
    abi::{Opaque, allocate},
    system,
};

/// `struct busdma_sysinit`.
#[repr(C)]
struct Step {
    subsystem: u32,
    order: u32,
    function: Option<unsafe extern "C" fn(Opaque)>,
    arg: Opaque,
    next: AtomicPtr<Step>,
}

/// Constructors run before there is a heap, so their steps wait in a list, newest first.
static NEW_STEPS: AtomicPtr<Step> = AtomicPtr::new(ptr::null_mut());

#[unsafe(no_mangle)]
extern "C" fn busdma_startup_add(step: Option<&'static Step>) {
    if let Some(step) = step {
        let _ = NEW_STEPS.fetch_update(SeqCst, SeqCst, |newest| {
            step.next.store(newest, SeqCst);
            Some(ptr::from_ref(step).cast_mut())
        });
    }
}

/// Empties the list, and gives its steps oldest first.
fn take_new_steps() -> impl Iterator<Item = &'static Step> {
    // SAFETY: the links are null, or came from static references.
    let follow = |link: *mut Step| unsafe { link.as_ref() };
    let (mut rest, mut reversed) = (NEW_STEPS.swap(ptr::null_mut(), SeqCst), ptr::null_mut());
    while let Some(step) = follow(rest) {
        let older = step.next.swap(reversed, SeqCst);
        reversed = mem::replace(&mut rest, older);
    }
    core::iter::successors(follow(reversed), move |step| follow(step.next.load(SeqCst)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_startup() {
    let registered = take_new_steps().try_for_each(|step| {
        kernel().sysinit(Subsystem(step.subsystem), Order(step.order), move |_| {
            // SAFETY: `SYSINIT` asks for a function that suits its argument.
            without_exit(|| step.function.map(|function| unsafe { function(step.arg) }));
            Ok(())
        })
    });
    if let Err(error) = registered.and_then(|()| kernel().startup()) {
        system::fatal(format_args!("mi_startup: {error}"));
    }
}

/// What an `eventhandler_tag` points to. The handler owns it.
type Registration = Once<HandlerId>;

fn event(number: c_int) -> Option<ShutdownEvent> {
    let events = [
        ShutdownEvent::PreSync,
        ShutdownEvent::PostSync,
        ShutdownEvent::Final,
    ];
    events.get(usize::try_from(number).ok()?).copied()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_event_register(
    number: c_int,
    function: Option<unsafe extern "C" fn(Opaque, c_int)>,
    arg: Opaque,
    priority: c_int,
) -> *const Registration {
    let register = || {
        let (function, registration) = (function?, allocate(Registration::new()).ok()?);
        let owned = registration.clone();
        let id = kernel().on_shutdown(event(number)?, Priority(priority), move |_, howto| {
            let _kept = &owned;
            // SAFETY: `EVENTHANDLER_REGISTER` asks for a function that suits its argument.
            without_exit(|| unsafe { function(arg, howto) });
        });
        let id = id.ok()?;
        registration.call_once(|| id);
        Some(Arc::as_ptr(&registration))
    };
    register().unwrap_or(ptr::null())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_event_deregister(registration: *const Registration) {
    // SAFETY: it is NULL, or its handler is still registered.
    if let Some(&id) = unsafe { registration.as_ref() }.and_then(Once::get) {
        kernel().remove_shutdown_handler(id);
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_event_invoke(number: c_int, howto: c_int) {
    if let Some(event) = event(number) {
        kernel().run_shutdown_event(event, howto);
    }
}
