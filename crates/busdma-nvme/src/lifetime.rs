//! A controller from its start to its end: all that its queues have in common.

use core::{
    mem::ManuallyDrop,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use crate::{Error, admin::Admin, controller::Controller, host::Mutex};

/// Dropping it resets the controller, so an error or a panic at any step frees nothing too soon.
///
/// While the controller runs, a queue only reads this. A queue's lock is taken before `state`.
pub(crate) struct Lifetime {
    /// Says that `state` has an end, or is about to.
    ending: AtomicBool,
    state: Mutex<State>,
    pub(crate) controller: Controller,
}

struct State {
    /// Dropped only once the controller has stopped.
    admin: ManuallyDrop<Admin>,
    end: Option<End>,
}

/// Why a controller takes no more commands.
#[derive(Clone)]
pub(crate) struct End {
    pub(crate) cause: Error,
    /// If not, it ignored the reset, and may still use whatever it was given.
    pub(crate) stopped: bool,
}

impl Lifetime {
    /// Takes a controller that has been reset, and enables it.
    pub(crate) fn start(controller: Controller) -> Result<Self, Error> {
        let admin = ManuallyDrop::new(Admin::new(controller.device.dma_tag())?);
        let mut this = Self {
            ending: AtomicBool::new(false),
            state: controller.host.mutex(State { admin, end: None }),
            controller,
        };
        // SAFETY: the rings are dropped only once the controller has stopped.
        unsafe { this.controller.start(&this.state.get_mut().admin.rings) }?;
        Ok(this)
    }

    pub(crate) fn with_admin<T>(&self, work: impl FnOnce(&mut Admin, &Controller) -> T) -> T {
        self.state
            .with(|state| work(&mut state.admin, &self.controller))
    }

    /// How it has ended, if it has.
    pub(crate) fn ended(&self) -> Option<End> {
        let ending = self.ending.load(Relaxed);
        ending
            .then(|| self.state.with(|state| state.end.clone()))
            .flatten()
    }

    /// Stops the controller for good, unless it has ended already.
    pub(crate) fn end(&self, cause: Error) -> End {
        self.end_after(|_| cause)
    }

    /// Like [`end`](Self::end), but first has the controller make its data safe. Its queues are idle.
    pub(crate) fn shut_down(&self) -> End {
        self.end_after(|admin| (admin.shut_down(&self.controller).err()).unwrap_or(Error::ShutDown))
    }

    fn end_after(&self, last_commands: impl FnOnce(&mut Admin) -> Error) -> End {
        self.state.with(|State { admin, end }| {
            let end = end.get_or_insert_with(|| {
                self.ending.store(true, Relaxed);
                End {
                    cause: last_commands(admin),
                    stopped: self.controller.reset().is_ok(),
                }
            });
            end.clone()
        })
    }
}

impl Drop for Lifetime {
    fn drop(&mut self) {
        if self.end(Error::ShutDown).stopped {
            // SAFETY: it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.state.get_mut().admin) };
        }
    }
}
