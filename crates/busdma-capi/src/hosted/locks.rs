//! The locks and handlers of a layer above the library, as `<busdma/sim.h>` lets it tell of them.

use std::ffi::c_int;

use busdma_sim::threads::{self, ForeignMutex, Style};

use super::call::{Call, lasting};
use crate::{
    abi::{Opaque, Text},
    threads::without_exit,
};

const BUSDMA_SIM_SLEEPABLE: c_int = 0x1;
const BUSDMA_SIM_TRIED: c_int = 0x2;

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_locked(lock: Opaque, name: Text, flags: c_int) {
    let call = Call::begin();
    let lock = ForeignMutex {
        address: lock.0.addr(),
        // SAFETY: `lasting` never frees its copies.
        name: unsafe { lasting(name, Call::UNKNOWN).get_static() },
        style: match flags & BUSDMA_SIM_SLEEPABLE {
            0 => Style::Mutex,
            _ => Style::Sleepable,
        },
        is_unordered: false,
    };
    threads::locked(lock, flags & BUSDMA_SIM_TRIED == 0, call.line());
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_unlocking(lock: Opaque) {
    threads::unlocking(lock.0.addr());
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_lock_ended(lock: Opaque) {
    threads::lock_ended(lock.0.addr());
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sim_callout(function: unsafe extern "C" fn(Opaque), arg: Opaque) {
    // SAFETY: the header asks for a function that suits its argument.
    let call = || unsafe { function(arg) };
    threads::in_handler("a callout", false, || without_exit(call));
}
