//! `<sys/systm.h>`.

use core::{ffi::c_int, time::Duration};

use kthread::Channel;

use super::{Mtx, kernel, started_kernel, timeout};
use crate::{
    abi::{EINVAL, Opaque, Text, status},
    system::Call,
};

const PCATCH: c_int = 0x100;
const PDROP: c_int = 0x200;
const BUSDMA_PLOCK: c_int = 0x10000;

fn channel(address: Opaque) -> Channel {
    Channel::from_address(address.0.addr())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sleep(
    address: Opaque,
    mutex: *const Mtx,
    priority: c_int,
    reason: Text,
    ticks: c_int,
) -> c_int {
    let call = Call::begin();
    status(|| {
        // SAFETY: it is NULL or a `struct mtx`.
        let held = unsafe { Mtx::try_at(mutex) }.filter(|mutex| mutex.is_owned_once());
        if held.is_none() && !mutex.is_null() {
            // SAFETY: as above.
            unsafe { Mtx::report_refused_sleep(mutex, call) };
            return Err(EINVAL);
        }
        if address.0.is_null() {
            return Err(EINVAL);
        }
        // A negative count is a deadline that has passed.
        let timeout = timeout(ticks).unwrap_or(Some(Duration::ZERO));
        let mut sleep = kernel().sleep(channel(address), reason.get().unwrap_or_default());
        if priority & PCATCH != 0 {
            sleep = sleep.interruptible();
        }
        if priority & BUSDMA_PLOCK != 0 {
            sleep = sleep.for_a_lock();
        }
        let sleep = sleep.timeout(timeout);
        let wait = || sleep.wait_after(|| _ = held.inspect(|mutex| mutex.unlock()));
        let Some(held) = held.filter(|_| priority & PDROP == 0) else {
            return Ok(call.run(wait)?);
        };
        held.taken_in(call, || {
            let outcome = wait();
            // SAFETY: as above. It may have been destroyed meanwhile.
            unsafe { Mtx::for_call(mutex, call) }.lock_for(call);
            Ok(outcome?)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_wakeup(address: Opaque) {
    if let Some(kernel) = started_kernel() {
        kernel.wakeup(channel(address));
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_wakeup_one(address: Opaque) {
    if let Some(kernel) = started_kernel() {
        kernel.wakeup_one(channel(address));
    }
}
