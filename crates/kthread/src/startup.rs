//! Start-up in order, and daemons started from a descriptor.

use alloc::{boxed::Box, vec::Vec};

use spin::Once;

use crate::sync::{try_box, try_grow};
use crate::{Current, Error, Kernel, Process, Thread};

/// The stage of start-up that a step belongs to. Lower runs first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[doc(alias = "SI_SUB")]
pub struct Subsystem(pub u32);

impl Subsystem {
    /// The first process.
    pub const KTHREAD_INIT: Self = Self(0xe00_0000);
    /// The page daemon.
    pub const KTHREAD_PAGE: Self = Self(0xe40_0000);
    /// The virtual memory daemon.
    pub const KTHREAD_VM: Self = Self(0xe80_0000);
    /// The buffer daemon.
    pub const KTHREAD_BUF: Self = Self(0xea0_0000);
    /// The syncer.
    pub const KTHREAD_UPDATE: Self = Self(0xec0_0000);
    /// Idle work.
    pub const KTHREAD_IDLE: Self = Self(0xee0_0000);
}

/// A step's place within its [`Subsystem`]. Lower runs first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[doc(alias = "SI_ORDER")]
pub struct Order(pub u32);

impl Order {
    /// Before all others. `Order(1)` is second, and so on.
    pub const FIRST: Self = Self(0);
    /// After the numbered places.
    pub const MIDDLE: Self = Self(0x100_0000);
    /// Last.
    pub const ANY: Self = Self(0xfff_ffff);
}

type Step = Box<dyn FnOnce(&Kernel) -> Result<(), Error> + Send>;

#[derive(Default)]
pub(crate) struct Steps {
    /// The next to run is at the end.
    pending: Vec<((Subsystem, Order), Step)>,
    #[cfg(feature = "linkme")]
    linked: usize,
}

impl Kernel {
    /// Registers a step for [`startup`](Self::startup). Ties run in order of registration.
    ///
    /// # Errors
    ///
    /// [`Error::NoMemory`].
    #[doc(alias = "SYSINIT")]
    pub fn sysinit(
        &self,
        subsystem: Subsystem,
        order: Order,
        step: impl FnOnce(&Kernel) -> Result<(), Error> + Send + 'static,
    ) -> Result<(), Error> {
        let step: Step = try_box(step)?;
        let mut steps = self.0.steps.lock(self);
        try_grow(&mut steps.pending)?;
        steps.insert((subsystem, order), step);
        Ok(())
    }

    /// Runs, in order, every step that has not run: those from [`sysinit`](Self::sysinit), those
    /// that they register in turn, and with the `linkme` feature those from `sysinit!`.
    ///
    /// # Errors
    ///
    /// That of the first step to fail. Later steps stay registered for another call.
    #[doc(alias = "mi_startup")]
    pub fn startup(&self) -> Result<(), Error> {
        #[cfg(feature = "linkme")]
        self.0.steps.lock(self).add_linked()?;
        loop {
            let Some((_, step)) = self.0.steps.lock(self).pending.pop() else {
                return Ok(());
            };
            step(self)?;
        }
    }
}

impl Steps {
    fn insert(&mut self, place: (Subsystem, Order), step: Step) {
        let index = self.pending.partition_point(|(other, _)| *other > place);
        self.pending.insert(index, (place, step));
    }

    #[cfg(feature = "linkme")]
    fn add_linked(&mut self) -> Result<(), Error> {
        for &(subsystem, order, step) in &linked::KTHREAD_SYSINIT[self.linked..] {
            try_grow(&mut self.pending)?;
            self.insert((subsystem, order), try_box(step)?);
            self.linked += 1;
        }
        Ok(())
    }
}

/// What `sysinit!` expands to.
#[cfg(feature = "linkme")]
pub mod linked {
    pub use linkme;

    use super::{Error, Kernel, Order, Subsystem};

    /// One step.
    pub type Entry = (Subsystem, Order, fn(&Kernel) -> Result<(), Error>);

    /// Every step in the program.
    #[linkme::distributed_slice]
    pub static KTHREAD_SYSINIT: [Entry];
}

/// Registers a start-up step at link time. Every kernel in the program runs it once, in
/// [`Kernel::startup`]. The linker decides ties.
///
/// ```
/// use kthread::{Daemon, Kernel, Order, Slot, Subsystem, Thread};
///
/// static SYNCER: Slot<Thread> = Slot::new();
/// static DESCRIPTOR: Daemon = Daemon::thread("syncer", |_| (), Some(&SYNCER));
/// kthread::sysinit!(Subsystem::KTHREAD_UPDATE, Order::FIRST, |kernel| DESCRIPTOR.start(kernel));
///
/// Kernel::global().startup()?;
/// assert_eq!(SYNCER.get().unwrap().name(), "syncer");
/// # Ok::<(), kthread::Error>(())
/// ```
#[cfg(feature = "linkme")]
#[macro_export]
macro_rules! sysinit {
    ($subsystem:expr, $order:expr, $step:expr $(,)?) => {
        const _: () = {
            #[$crate::__linked::linkme::distributed_slice($crate::__linked::KTHREAD_SYSINIT)]
            #[linkme(crate = $crate::__linked::linkme)]
            static KTHREAD_SYSINIT_ENTRY: $crate::__linked::Entry = ($subsystem, $order, $step);
        };
    };
}

/// A place for a [`Thread`] or [`Process`] handle, often a `static`. It is filled once, before
/// the thread runs.
#[derive(Debug)]
pub struct Slot<T>(Once<T>);

impl<T> Slot<T> {
    /// An empty slot.
    pub const fn new() -> Self {
        Self(Once::new())
    }

    /// The handle, once it has been stored.
    pub fn get(&self) -> Option<&T> {
        self.0.get()
    }

    /// Stores `handle` and starts the held `thread`, or stops that if the slot was full.
    pub(crate) fn fill(&self, handle: T, thread: &Thread, stay_stopped: bool) -> Result<(), Error> {
        let mut handle = Some(handle);
        let _ = self.0.try_call_once(|| handle.take().ok_or(()));
        if handle.is_some() {
            thread.request_stop()?;
            return Err(Error::Invalid("the slot already holds a handle"));
        }
        if !stay_stopped {
            // This fails only if someone has already stopped the thread through the slot.
            let _ = thread.start();
        }
        Ok(())
    }
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self::new()
    }
}

/// Describes a daemon to start during [`Kernel::startup`]: its name, its function, and where to
/// store its handle.
#[derive(Clone, Copy, Debug)]
#[doc(alias = "kthread_desc", alias = "kproc_desc")]
pub struct Daemon {
    name: &'static str,
    main: fn(&Current),
    kind: Kind,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Thread(Option<&'static Slot<Thread>>),
    Process(Option<&'static Slot<Process>>),
}

impl Daemon {
    /// A daemon that is a thread of process 0.
    pub const fn thread(
        name: &'static str,
        main: fn(&Current),
        handle: Option<&'static Slot<Thread>>,
    ) -> Self {
        let kind = Kind::Thread(handle);
        Self { name, main, kind }
    }

    /// A daemon that is a process of its own.
    pub const fn process(
        name: &'static str,
        main: fn(&Current),
        handle: Option<&'static Slot<Process>>,
    ) -> Self {
        let kind = Kind::Process(handle);
        Self { name, main, kind }
    }

    /// Creates the daemon, stores its handle, and lets it run.
    ///
    /// # Errors
    ///
    /// Those of [`ThreadBuilder::spawn`](crate::ThreadBuilder::spawn), and [`Error::Invalid`] if
    /// the slot is already full. The daemon does not run then.
    #[doc(alias = "kthread_start", alias = "kproc_start")]
    pub fn start(&self, kernel: &Kernel) -> Result<(), Error> {
        let held = kernel.thread(self.name).start_stopped();
        match self.kind {
            Kind::Thread(None) => kernel.spawn(self.name, self.main).map(drop),
            Kind::Process(None) => kernel.spawn_process(self.name, self.main).map(drop),
            Kind::Thread(Some(slot)) => {
                let thread = held.spawn(self.main)?;
                slot.fill(thread.clone(), &thread, false)
            }
            Kind::Process(Some(slot)) => {
                let thread = held.in_new_process(self.name).spawn(self.main)?;
                slot.fill(thread.process(), &thread, false)
            }
        }
    }
}
