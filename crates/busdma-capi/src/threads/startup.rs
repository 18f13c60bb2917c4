//! `SYSINIT`.

use core::{
    mem, ptr,
    sync::atomic::{AtomicPtr, Ordering::SeqCst},
};

use kthread::{Order, Subsystem};

use super::{kernel, without_exit};
use crate::{abi::Opaque, system};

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
