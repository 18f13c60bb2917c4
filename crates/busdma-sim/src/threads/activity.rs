//! What each thread of the program holds, and what it waits for.

use std::{
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use kthread::{Channel, Thread, watch::Line};
use parking_lot::Mutex;

use super::{
    lock::{ForeignMutex, Lock, Style},
    machines::{self, Watched},
};
use crate::{finding::Kind, site::Site, valgrind::KnownStack};

/// Set once any machine has watched threads. Until then nothing is recorded.
pub(super) static RECORDING: AtomicBool = AtomicBool::new(false);
static THREADS: Mutex<Vec<Arc<Mutex<Activity>>>> = Mutex::new(Vec::new());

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

/// An interrupt's handler or the like, which a thread is running.
#[derive(Clone, Copy)]
pub(super) struct Handler {
    pub(super) what: &'static str,
    /// Whether it may take only spin mutexes.
    pub(super) is_filter: bool,
    /// How many of the thread's locks belong to the code that it has interrupted.
    pub(super) interrupted: usize,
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
    pub(super) handler: Option<Handler>,
    /// The call from another language that it is in.
    pub(super) call: Option<(&'static str, Option<ForeignMutex>)>,
}

impl Activity {
    pub(super) fn site(&self, line: Line) -> Site {
        self.call
            .map_or_else(|| Site::of(line), |(site, _)| Site::named(site))
    }

    pub(super) fn lock(&self, channel: Channel, id: u64, sleepable: bool) -> Lock {
        let mut plain = ForeignMutex::default();
        if sleepable {
            plain.style = Style::Sleepable;
        }
        let sort = self.call.and_then(|(_, mutex)| mutex).unwrap_or(plain);
        Lock { channel, id, sort }
    }

    pub(super) fn report(&self, kind: Kind, site: Site, message: &str, notes: &[String]) {
        (self.machine().iter()).for_each(|it| it.judge.report(kind, site, message, notes));
    }

    pub(super) fn machine(&self) -> Option<Arc<Watched>> {
        machines::answering(self.thread.as_ref().map(|it| &it.0), &self.made)
    }

    pub(super) fn report_held_locks(&mut self) {
        for (lock, site) in std::mem::take(&mut self.held) {
            let how = (self.left_at).map_or("returned".into(), |at| format!("exited at {at}"));
            let message = format!("the thread `{}` {how} with {lock} still held", self.name);
            self.report(Kind::ExitHoldingLock, site, &message, &[]);
        }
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
        judge_at_thread_exit(std::mem::take(&mut self.activity.lock()));
    }
}

/// Reports the mutexes that the calling thread still holds, if it ends and the program does not.
///
/// `exit` destroys its caller's thread-locals too, but not the values of its keys.
#[cfg(target_os = "linux")]
fn judge_at_thread_exit(activity: Activity) {
    unsafe extern "C" fn judge(activity: *mut libc::c_void) {
        // SAFETY: the key's only values are the boxes below, and each is given once.
        let mut activity = unsafe { Box::from_raw(activity.cast::<Activity>()) };
        activity.report_held_locks();
    }
    static KEY: std::sync::LazyLock<Option<libc::pthread_key_t>> = std::sync::LazyLock::new(|| {
        let mut key = 0;
        // SAFETY: `judge` suits the values.
        (unsafe { libc::pthread_key_create(&mut key, Some(judge)) } == 0).then_some(key)
    });
    if !activity.held.is_empty()
        && let Some(key) = *KEY
    {
        // SAFETY: the key is never deleted.
        unsafe { libc::pthread_setspecific(key, Box::into_raw(Box::new(activity)).cast()) };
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
    let waiter = |activity: Activity| {
        let (site, mutex) = activity.call?;
        (mutex?.address == address).then_some((activity.name, site))
    };
    snapshot().into_iter().filter_map(waiter).collect()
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
