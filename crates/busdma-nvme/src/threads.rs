//! The driver on `kthread`: a server thread for each queue, and the shutdown events.

use alloc::vec::Vec;

use busdma::BufferMut;
use kthread::{HandlerId, Kernel, Mutex, Priority, ShutdownEvent, Thread};
use triomphe::Arc;

use crate::{
    Error,
    heap::{try_arc, try_vec},
    worker::{self, Workers},
};

/// Dropping it removes the handlers, and stops the threads.
pub(crate) struct Threads {
    kernel: Kernel,
    servers: Arc<Servers>,
    handlers: [Option<HandlerId>; 3],
}

type Servers = Mutex<Vec<Thread>>;

impl Threads {
    pub(crate) fn start<B: BufferMut + Send>(
        kernel: &Kernel,
        all: &Arc<Workers<B>>,
    ) -> Result<Self, Error> {
        let mut this = Self {
            kernel: kernel.clone(),
            servers: try_arc(Mutex::new_in(try_vec(all.len())?, kernel))?,
            handlers: [None; 3],
        };
        for (index, worker) in all.iter().enumerate() {
            let Some(mut interrupt) = worker.take_interrupt() else {
                continue;
            };
            let all = all.clone();
            let thread = kernel.spawn("nvme", move |me| {
                let mut timed_out = false;
                while me.keep_running()
                    && let Ok(timeout) = all[index].serve(&all, timed_out)
                {
                    timed_out = interrupt.sleep(me.kernel(), timeout).is_err();
                }
                all[index].dismiss_server();
            })?;
            this.servers.lock().push(thread);
        }
        let steps = [
            (ShutdownEvent::PreSync, (|_| {}) as fn(&[_])),
            (ShutdownEvent::PostSync, worker::drain),
            (ShutdownEvent::Final, |all| _ = worker::shut_down(all)),
        ];
        for ((event, step), handler) in steps.into_iter().zip(&mut this.handlers) {
            let (all, servers) = (all.clone(), this.servers.clone());
            *handler = Some(kernel.on_shutdown(event, Priority::DEFAULT, move |_, _| {
                stop(&servers);
                step(&all);
            })?);
        }
        Ok(this)
    }

    pub(crate) fn stop(&self) {
        stop(&self.servers);
    }
}

fn stop(servers: &Servers) {
    let threads = core::mem::take(&mut *servers.lock());
    for thread in threads {
        // These fail only if the thread has already gone.
        let _ = thread.request_stop();
        let _ = thread.join();
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        for handler in self.handlers.into_iter().flatten() {
            self.kernel.remove_shutdown_handler(handler);
        }
        self.stop();
    }
}
