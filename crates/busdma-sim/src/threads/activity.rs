//! What each thread of the program holds, and what it waits for.

use std::{
    fmt,
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use kthread::{Channel, Thread, watch::Line};
use parking_lot::Mutex;

use super::machines::{self, Watched};
use crate::{site::Site, valgrind::KnownStack};

/// Set once any machine has watched threads. Until then nothing is recorded.
pub(super) static RECORDING: AtomicBool = AtomicBool::new(false);
static THREADS: Mutex<Vec<Arc<Mutex<Activity>>>> = Mutex::new(Vec::new());

/// A mutex as another language knows it.
#[derive(Clone, Copy, Debug)]
pub struct ForeignMutex {
    /// Where it lies.
    pub address: usize,
    /// What it was called.
    pub name: Option<&'static str>,
}

#[derive(Clone, Copy)]
pub(super) struct Lock {
    pub(super) channel: Channel,
    name: Option<&'static str>,
}

impl fmt::Display for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name {
            Some(name) => write!(f, "the mutex `{name}`"),
            None => write!(f, "the mutex at {:#x}", self.channel.address()),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Awaited {
    Unlock(Lock),
    Exit(Channel),
    Wakeup,
    Release,
}

/// A wait that has no time-out.
#[derive(Clone, Copy)]
pub(super) struct Wait {
    pub(super) awaited: Awaited,
    pub(super) site: Site,
}

#[derive(Clone, Default)]
pub(super) struct Activity {
    /// The operating system's number for it, where that is needed.
    pub(super) id: i32,
    pub(super) name: String,
    /// Set while it is in a kernel thread's function, with the channel of its joiners.
    pub(super) thread: Option<(Thread, Channel)>,
    /// The machine that it made last, or else its creator's.
    pub(super) made: Weak<Watched>,
    /// Each with where it was taken. One is entered after it is taken, and removed before its release.
    pub(super) held: Vec<(Lock, Site)>,
    pub(super) wait: Option<Wait>,
    /// The reason that its latest sleep gave.
    pub(super) reason: String,
    pub(super) left_at: Option<Site>,
    /// The call from another language that it is in.
    call: Option<(&'static str, Option<ForeignMutex>)>,
}

impl Activity {
    pub(super) fn site(&self, line: Line) -> Site {
        self.call
            .map_or_else(|| Site::of(line), |(site, _)| Site::Named(site))
    }

    pub(super) fn lock(&self, channel: Channel) -> Lock {
        let name = self.call.and_then(|(_, mutex)| mutex?.name);
        Lock { channel, name }
    }

    pub(super) fn machine(&self) -> Option<Arc<Watched>> {
        machines::answering(self.thread.as_ref().map(|it| &it.0), &self.made)
    }
}

/// A thread's place in [`THREADS`].
struct Entry {
    activity: Arc<Mutex<Activity>>,
    /// A thread that uses `kthread` may lend a buffer on its stack to another.
    _stack: Option<KnownStack>,
}

impl Entry {
    fn new() -> Self {
        #[cfg(target_os = "linux")]
        let (id, name) = super::scheduler::identify_caller();
        #[cfg(not(target_os = "linux"))]
        let (id, name) = (0, std::thread::current().name().unwrap_or("main").into());
        let activity = Arc::new(Mutex::new(Activity {
            id,
            name,
            ..Activity::default()
        }));
        THREADS.lock().push(activity.clone());
        Self {
            activity,
            _stack: KnownStack::own(),
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        THREADS.lock().retain(|it| !Arc::ptr_eq(it, &self.activity));
        #[cfg(target_os = "linux")]
        super::endings::judge_at_thread_exit(std::mem::take(&mut self.activity.lock()));
    }
}

/// Lends the calling thread's record, unless its thread-locals are being destroyed.
pub(super) fn with_own<T>(work: impl FnOnce(&mut Activity) -> T) -> Option<T> {
    thread_local! {
        static OWN: Entry = Entry::new();
    }
    if !RECORDING.load(Relaxed) {
        return None;
    }
    OWN.try_with(|own| work(&mut own.activity.lock())).ok()
}

/// Every thread's record, as they all were at one moment.
pub(super) fn snapshot() -> Vec<Activity> {
    let threads = THREADS.lock();
    let locked: Vec<_> = threads.iter().map(|it| it.lock()).collect();
    locked.iter().map(|it| Activity::clone(it)).collect()
}

/// Runs `work` as a call made at `site`, which returns holding `mutex`.
pub fn during<T>(site: &'static str, mutex: Option<ForeignMutex>, work: impl FnOnce() -> T) -> T {
    let outer = with_own(|own| own.call.replace((site, mutex)));
    let result = work();
    if let Some(outer) = outer {
        with_own(|own| own.call = outer);
    }
    result
}

/// The name and line of each thread that is [`during`] a call with the mutex at `address`.
pub fn waiters_for(address: usize) -> Vec<(String, &'static str)> {
    let waiter = |activity: &Activity| {
        let (site, mutex) = activity.call?;
        (mutex?.address == address).then(|| (activity.name.clone(), site))
    };
    THREADS
        .lock()
        .iter()
        .filter_map(|it| waiter(&it.lock()))
        .collect()
}

/// Forgets who holds the mutexes in `bytes`, which are being overwritten, and describes each hold.
pub fn end_holds_within(bytes: Range<usize>) -> Vec<String> {
    let mut holds = Vec::new();
    for thread in THREADS.lock().iter() {
        let Activity { name, held, .. } = &mut *thread.lock();
        let ended = held.extract_if(.., |(lock, _)| bytes.contains(&lock.channel.address()));
        holds.extend(ended.map(|(lock, site)| format!("`{name}` holds {lock}, locked at {site}")));
    }
    holds
}
