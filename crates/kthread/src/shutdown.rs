//! The shutdown events, and the handlers that suspend daemons.

use alloc::{boxed::Box, vec::Vec};
use core::time::Duration;

use crate::mutex::Lock;
use crate::sync::{Arc, try_arc, try_box, try_grow};
use crate::{Error, Kernel, Process, Thread};

/// A stage of shutdown, in the order that [`Kernel::shutdown`] runs them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ShutdownEvent {
    /// Before data is flushed: daemons stop here.
    #[doc(alias = "shutdown_pre_sync")]
    PreSync,
    /// After data is flushed: devices stop here.
    #[doc(alias = "shutdown_post_sync")]
    PostSync,
    /// The last thing before power goes.
    #[doc(alias = "shutdown_final")]
    Final,
}

/// A handler's place within its [`ShutdownEvent`]. Lower runs first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[doc(alias = "SHUTDOWN_PRI")]
pub struct Priority(pub i32);

impl Priority {
    /// Early.
    pub const FIRST: Self = Self(0);
    /// For handlers with no need of order.
    pub const DEFAULT: Self = Self(10_000);
    /// Late.
    pub const LAST: Self = Self(20_000);
}

/// Names a handler to the kernel that registered it, for [`Kernel::remove_shutdown_handler`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(alias = "eventhandler_tag")]
pub struct HandlerId(Position);

type Position = (ShutdownEvent, Priority, u64);

/// Locked while it runs, and emptied when it is removed.
type Handler = Arc<Lock<Option<Box<dyn FnMut(&Kernel, i32) + Send>>>>;

#[derive(Default)]
pub(crate) struct Handlers {
    sorted: Vec<(Position, Handler)>,
    registered: u64,
}

impl Handlers {
    fn index_after(&self, position: Position) -> usize {
        self.sorted.partition_point(|(other, _)| *other <= position)
    }
}

impl Kernel {
    /// Registers `handler` for `event`. Handlers run by priority, and ties in order of
    /// registration. Each is given the kernel and the `howto` of [`shutdown`](Self::shutdown).
    ///
    /// # Errors
    ///
    /// [`Error::NoMemory`].
    #[doc(alias = "EVENTHANDLER_REGISTER")]
    pub fn on_shutdown(
        &self,
        event: ShutdownEvent,
        priority: Priority,
        handler: impl FnMut(&Kernel, i32) + Send + 'static,
    ) -> Result<HandlerId, Error> {
        let handler: Handler = try_arc(Lock::new(Some(try_box(handler)? as _)))?;
        let mut handlers = self.0.handlers.lock(self);
        try_grow(&mut handlers.sorted)?;
        handlers.registered += 1;
        let position = (event, priority, handlers.registered);
        let index = handlers.index_after(position);
        handlers.sorted.insert(index, (position, handler));
        Ok(HandlerId(position))
    }

    /// Removes a handler, and says whether it was registered. If another thread is running it,
    /// this waits for that to end. A handler may remove itself.
    #[doc(alias = "EVENTHANDLER_DEREGISTER")]
    pub fn remove_shutdown_handler(&self, id: HandlerId) -> bool {
        let mut handlers = self.0.handlers.lock(self);
        let Ok(index) = handlers
            .sorted
            .binary_search_by_key(&id.0, |(position, _)| *position)
        else {
            return false;
        };
        let (_, handler) = handlers.sorted.remove(index);
        drop(handlers);
        let _dropped_unlocked = match handler.is_owned(self) {
            true => None,
            false => handler.lock(self).take(),
        };
        true
    }

    /// Runs the three shutdown events in order. `howto` means nothing to this crate: it is for
    /// the handlers, as `reboot`'s flags are.
    pub fn shutdown(&self, howto: i32) {
        for event in [
            ShutdownEvent::PreSync,
            ShutdownEvent::PostSync,
            ShutdownEvent::Final,
        ] {
            self.run_shutdown_event(event, howto);
        }
    }

    /// Runs one event's handlers on the calling thread. They stay registered.
    #[doc(alias = "EVENTHANDLER_INVOKE")]
    pub fn run_shutdown_event(&self, event: ShutdownEvent, howto: i32) {
        // A cursor, not a copy of the list: shutdown must work with no memory left.
        let mut cursor = (event, Priority(i32::MIN), 0);
        while let Some((position, handler)) = self.handler_after(cursor) {
            cursor = position;
            if !handler.is_owned(self)
                && let Some(handler) = &mut *handler.lock(self)
            {
                handler(self, howto);
            }
        }
    }

    fn handler_after(&self, cursor: Position) -> Option<(Position, Handler)> {
        let handlers = self.0.handlers.lock(self);
        let next = handlers.sorted.get(handlers.index_after(cursor));
        next.filter(|(position, _)| position.0 == cursor.0).cloned()
    }

    fn suspend_and_log(
        &self,
        kind: &str,
        name: &str,
        suspend: impl FnOnce(Duration) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let timeout = self.0.shutdown_timeout;
        let Some(log) = &self.0.logger else {
            return suspend(timeout);
        };
        log(format_args!(
            "shutdown: waiting up to {timeout:?} for {kind} `{name}`"
        ));
        let outcome = suspend(timeout);
        match outcome {
            Ok(()) => log(format_args!("shutdown: {kind} `{name}` stopped")),
            Err(Error::Exited) => log(format_args!("shutdown: {kind} `{name}` has exited")),
            Err(error) => log(format_args!(
                "shutdown: {kind} `{name}` did not stop: {error}"
            )),
        }
        outcome
    }
}

impl Thread {
    /// Suspends the thread, waiting up to the kernel's
    /// [`shutdown_timeout`](crate::KernelBuilder::shutdown_timeout), and logs its name and the outcome.
    ///
    /// # Errors
    ///
    /// As for [`suspend`](Self::suspend).
    #[doc(alias = "kthread_shutdown")]
    pub fn suspend_for_shutdown(&self) -> Result<(), Error> {
        self.kernel
            .suspend_and_log("thread", self.name(), |timeout| self.suspend(timeout))
    }

    /// Registers [`suspend_for_shutdown`](Self::suspend_for_shutdown) as a handler.
    ///
    /// # Errors
    ///
    /// [`Error::NoMemory`].
    pub fn suspend_on(&self, event: ShutdownEvent, priority: Priority) -> Result<HandlerId, Error> {
        // A whole handle would keep the kernel alive from inside itself.
        let record = self.record.clone();
        self.kernel.on_shutdown(event, priority, move |kernel, _| {
            let _ = Self::new(kernel, &record).suspend_for_shutdown();
        })
    }
}

impl Process {
    /// As [`Thread::suspend_for_shutdown`], for the whole process.
    ///
    /// # Errors
    ///
    /// As for [`suspend`](Self::suspend).
    #[doc(alias = "kproc_shutdown")]
    pub fn suspend_for_shutdown(&self) -> Result<(), Error> {
        self.kernel
            .suspend_and_log("process", self.name(), |timeout| self.suspend(timeout))
    }

    /// As [`Thread::suspend_on`], for the whole process.
    ///
    /// # Errors
    ///
    /// [`Error::NoMemory`].
    pub fn suspend_on(&self, event: ShutdownEvent, priority: Priority) -> Result<HandlerId, Error> {
        let record = self.record.clone();
        self.kernel.on_shutdown(event, priority, move |kernel, _| {
            let _ = Self::new(kernel, &record).suspend_for_shutdown();
        })
    }
}
