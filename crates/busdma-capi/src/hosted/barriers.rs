//! Devices that poll, the driver's own barriers, and the accesses of an instrumented program.

use std::{
    ffi::c_int,
    ptr,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use busdma_sim::{Dma, Machine, instrumented};

use super::{device::DeviceHandle, lock};
use crate::{abi::Opaque, threads::without_exit};

struct Polled {
    device: usize,
    dma: Dma,
    _registration: Box<dyn Send>,
}

static POLLED: Mutex<Vec<Polled>> = Mutex::new(Vec::new());
/// Spares the fences of a program with no such device the lock.
static HAS_POLLED: AtomicBool = AtomicBool::new(false);

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sim_on_poll(
    device: Option<&DeviceHandle>,
    poll: Option<unsafe extern "C" fn(Opaque)>,
    arg: Opaque,
) {
    let Some(dma) = device.and_then(|it| it.checker?.with_machine(Machine::dma)) else {
        return;
    };
    let device = device.map_or(0, |it| ptr::from_ref(it).addr());
    let mut polled = lock(&POLLED);
    polled.retain(|it| it.device != device);
    if let Some(poll) = poll {
        // SAFETY: the header asks for a function that suits its argument until it is replaced.
        let call = move || unsafe { poll(arg) };
        let _registration = Box::new(dma.on_poll(move || without_exit(call)));
        polled.push(Polled {
            device,
            dma,
            _registration,
        });
        HAS_POLLED.store(true, Relaxed);
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_barrier() {
    instrumented::note_barrier();
    if HAS_POLLED.load(Relaxed) {
        // A poll may make barriers itself.
        let machines = Vec::from_iter(lock(&POLLED).iter().map(|it| it.dma.clone()));
        machines.iter().for_each(Dma::barrier);
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_instrument() {
    instrumented::start();
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_access(address: Opaque, len: usize, writes: c_int, code: Opaque) {
    instrumented::access(address.0.addr(), len, writes != 0, code.0.addr());
}
