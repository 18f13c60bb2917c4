//! What a queue's callers and its server share, and how they wait.
//!
//! The server is the thread or task that waits for the queue's interrupt, and takes its completions.
//! Without one, whoever waits for a request polls the controller.

use alloc::vec::Vec;
use core::{
    mem::ManuallyDrop,
    task::{Context, Poll},
    time::Duration,
};

use busdma::BufferMut;
use busdma_device::Interrupt;
use triomphe::Arc;

use crate::{
    Error, Failed,
    host::{Event, Mutex, POLL_INTERVAL},
    io::Io,
    lifetime::Lifetime,
    slot::{Outcome, Request},
};

/// How long a request is left to the interrupt before someone looks, which is how a time-out or a lost
/// interrupt is noticed.
const WATCHDOG_INTERVAL: Duration = Duration::from_millis(100);

/// Dropping it stops the controller, which is what lets it free its rings.
///
/// The alignment keeps two queues' locks out of one cache line.
#[repr(align(128))]
pub(crate) struct Worker<B: BufferMut> {
    state: Mutex<State<B>>,
    serviced: Event,
    pub(crate) lifetime: Arc<Lifetime>,
}

/// All of a controller's: at least one.
pub(crate) type Workers<B> = Vec<Arc<Worker<B>>>;

struct State<B> {
    /// Dropped only once the controller has stopped.
    io: ManuallyDrop<Io<B>>,
    /// Calls of `batch` that are in progress.
    batches: usize,
    server: Server,
    /// Why new requests are refused.
    refusal: Option<Error>,
}

enum Server {
    /// Nobody has taken the interrupt.
    Vacant(Interrupt),
    /// Unless it is `watching`, it waits with no time-out.
    Active { watching: bool },
    /// The queue has no interrupt, or no more.
    Never,
}

impl<B: BufferMut> Worker<B> {
    pub(crate) fn new(mut io: Io<B>, irq: Option<Interrupt>, lifetime: Arc<Lifetime>) -> Self {
        if let Some(interrupt) = &irq {
            io.waker = interrupt.waker();
        }
        let state = State {
            io: ManuallyDrop::new(io),
            batches: 0,
            server: irq.map_or(Server::Never, Server::Vacant),
            refusal: None,
        };
        Self {
            state: lifetime.controller.host.mutex(state),
            serviced: Event::default(),
            lifetime,
        }
    }

    /// Tells the controller of the queue's rings.
    pub(crate) fn create_queue(&self, vector: Option<u16>) -> Result<(), Error> {
        self.with(|state| {
            // SAFETY: a worker frees its rings only once the controller has stopped.
            self.lifetime.with_admin(|admin, controller| unsafe {
                admin.create_queue(controller, &state.io.rings, vector)
            })
        })
    }

    /// Starts a request, and returns its slot. A flush has no buffer.
    pub(crate) fn submit(&self, request: Request, buffer: Option<B>) -> Result<usize, Failed<B>> {
        self.with(|state| {
            self.is_running(state);
            let slot = (state.io.check(request))
                .and_then(|()| state.refusal.clone().map_or(Ok(()), Err))
                .and_then(|()| state.io.free_slot().ok_or(Error::QueueFull));
            let slot = match slot {
                Ok(slot) => slot,
                Err(error) => return Err(Failed { error, buffer }),
            };
            state.io.begin(slot, request, buffer);
            if state.batches == 0 {
                state.io.rings.announce(&self.lifetime.controller);
            }
            Ok(slot)
        })
    }

    pub(crate) fn begin_batch(&self) {
        self.with(|state| state.batches += 1);
    }

    pub(crate) fn end_batch(&self) {
        self.with(|state| {
            state.batches -= 1;
            self.service(state);
        });
    }

    pub(crate) fn poll(&self) {
        self.with(|state| self.service(state));
    }

    pub(crate) fn is_done(&self, slot: usize) -> bool {
        self.with(|state| !self.is_running(state) || state.io.is_done(slot))
    }

    /// `all` are the controller's workers, here and below.
    pub(crate) fn wait(&self, all: &[Arc<Self>], slot: usize) -> Outcome<B> {
        self.wait_until(all, |io| io.take_outcome(slot))
    }

    pub(crate) fn poll_outcome(
        &self,
        all: &[Arc<Self>],
        slot: usize,
        context: &mut Context<'_>,
    ) -> Poll<Outcome<B>> {
        let mut starved = false;
        let outcome = self.with(|state| {
            let outcome = self.look(state, true, |io| io.take_outcome(slot));
            if outcome.is_none() {
                starved = !state.is_served() && state.io.awaits_bounce_space();
                state.io.register(slot, context.waker());
                state.have_watched();
            }
            outcome
        });
        if starved {
            Self::poll_all(all);
        }
        outcome.map_or(Poll::Pending, Poll::Ready)
    }

    /// Leaves a request to finish unattended.
    pub(crate) fn abandon(&self, slot: usize) {
        // A buffer or a waker may run any code as it is dropped, so that waits for the unlock.
        drop(self.with(|state| {
            let remains = state.io.abandon(slot);
            state.have_watched();
            remains
        }));
    }

    /// Makes the caller the server, unless there is one or can be none.
    pub(crate) fn take_interrupt(&self) -> Option<Interrupt> {
        self.with(|state| {
            match core::mem::replace(&mut state.server, Server::Active { watching: true }) {
                Server::Vacant(interrupt) => return Some(interrupt),
                other => state.server = other,
            }
            None
        })
    }

    /// The server's turn. Returns the time-out for its next wait, or `Err` if it is to stop.
    pub(crate) fn serve(&self, all: &[Arc<Self>], timed_out: bool) -> Result<Option<Duration>, ()> {
        if timed_out && self.with(|state| state.io.awaits_bounce_space()) {
            Self::poll_all(all);
        }
        self.with(|state| {
            // A controller that has failed may hold its line for ever, so that stays masked.
            if !self.service(state) || !state.is_served() {
                return Err(());
            }
            let watching = state.io.needs_watching();
            state.server = Server::Active { watching };
            self.lifetime.controller.line.set_masked(false);
            Ok(watching.then_some(WATCHDOG_INTERVAL))
        })
    }

    /// The server leaves, and waiters poll until there is another.
    pub(crate) fn return_interrupt(&self, interrupt: Interrupt) {
        let mut interrupt = Some(interrupt);
        self.with(|state| {
            if let Some(interrupt) = interrupt.take_if(|_| state.is_served()) {
                state.server = Server::Vacant(interrupt);
            }
        });
    }

    /// Ends the service for good. Waiters poll from here on.
    pub(crate) fn dismiss_server(&self) {
        let controller = &self.lifetime.controller;
        drop(self.with(|state| {
            // Nothing would quiet it now, and others may share it.
            if !matches!(state.server, Server::Never) {
                controller.line.set_masked(true);
            }
            state.io.waker.wake_by_ref();
            core::mem::replace(&mut state.server, Server::Never)
        }));
        controller.host.signal(&self.serviced);
    }

    /// Runs `work` under the lock, and then wakes the futures that should be polled. A waker is called
    /// with no lock held, since it may drop its task, and so a request.
    fn with<T>(&self, work: impl FnOnce(&mut State<B>) -> T) -> T {
        let next = |state: &mut State<B>| {
            let even_unfinished = !state.is_served();
            state.io.take_waker(even_unfinished)
        };
        let (result, mut due) = self.state.with(|state| (work(state), next(state)));
        while let Some((waker, more)) = due {
            waker.wake();
            due = more.then(|| self.state.with(next)).flatten();
        }
        result
    }

    /// Does what is due, and says whether the controller still runs.
    fn service(&self, state: &mut State<B>) -> bool {
        if self.is_running(state)
            && let Err(error) = state.io.service(&self.lifetime.controller)
        {
            self.lifetime.end(error);
        }
        self.lifetime.controller.host.signal(&self.serviced);
        self.is_running(state)
    }

    /// If the controller has ended, through this queue or another, this fails what is unfinished here.
    fn is_running(&self, state: &mut State<B>) -> bool {
        let Some(end) = self.lifetime.ended() else {
            return true;
        };
        state.io.abort(&end);
        state.refusal = Some(end.cause);
        false
    }

    /// Asks `find`, and if that has nothing and the queue is `unattended`, services it and asks again.
    fn look<T>(
        &self,
        state: &mut State<B>,
        unattended: bool,
        mut find: impl FnMut(&mut Io<B>) -> Option<T>,
    ) -> Option<T> {
        let found = find(&mut state.io);
        if found.is_some() || !unattended {
            return found;
        }
        // A batch, on this thread or another, may be holding the command back.
        if self.is_running(state) {
            state.io.rings.announce(&self.lifetime.controller);
        }
        self.service(state);
        find(&mut state.io)
    }

    fn wait_until<T>(&self, all: &[Arc<Self>], mut find: impl FnMut(&mut Io<B>) -> Option<T>) -> T {
        // Taking completions here before the first sleep often saves that sleep.
        let mut unattended = true;
        loop {
            let (found, seen, served, starved) = self.with(|state| {
                let found = self.look(state, unattended, &mut find);
                let starved = found.is_none() && state.io.awaits_bounce_space();
                (found, self.serviced.count(), state.is_served(), starved)
            });
            if let Some(found) = found {
                return found;
            }
            let timeout = if served {
                WATCHDOG_INTERVAL
            } else {
                POLL_INTERVAL
            };
            let host = &self.lifetime.controller.host;
            unattended = !host.await_event(&self.serviced, seen, timeout) || !served;
            if unattended && starved {
                Self::poll_all(all);
            }
        }
    }

    /// Another queue may hold bounce space for commands that nobody announces or completes.
    fn poll_all(all: &[Arc<Self>]) {
        all.iter().for_each(|worker| worker.poll());
    }
}

/// Refuses new requests, and waits for the others.
pub(crate) fn drain<B: BufferMut>(all: &[Arc<Worker<B>>]) {
    for worker in all {
        worker.with(|state| _ = state.refusal.get_or_insert(Error::ShutDown));
        worker.wait_until(all, |io| io.is_idle().then_some(()));
    }
}

pub(crate) fn shut_down<B: BufferMut>(all: &[Arc<Worker<B>>]) -> Result<(), Error> {
    drain(all);
    all.iter().for_each(|worker| worker.dismiss_server());
    match all[0].lifetime.shut_down().cause {
        Error::ShutDown => Ok(()),
        cause => Err(cause),
    }
}

impl<B: BufferMut> State<B> {
    fn is_served(&self) -> bool {
        matches!(self.server, Server::Active { .. })
    }

    /// A future has no clock, so the server must keep one for it.
    fn have_watched(&mut self) {
        if matches!(self.server, Server::Active { watching: false }) && self.io.needs_watching() {
            self.server = Server::Active { watching: true };
            self.io.waker.wake_by_ref();
        }
    }
}

impl<B: BufferMut> Drop for Worker<B> {
    fn drop(&mut self) {
        let (end, io) = (
            self.lifetime.end(Error::ShutDown),
            &mut self.state.get_mut().io,
        );
        io.abort(&end);
        if end.stopped {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(io) };
        }
    }
}
