//! The state of the interrupt lines and messages, and the thread that runs their handlers.

use std::{
    collections::BTreeMap,
    io, mem,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use busdma_sim::external::{REPEAT_INTERVAL, Vectors};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::mailbox::Mailbox;

/// Waits start at this and double: between two runs for a line that stays up, and between two looks for
/// messages, of which QEMU gives no notice.
const SHORTEST_WAIT: Duration = Duration::from_micros(50);
const LONGEST_WAIT_FOR_MESSAGES: Duration = Duration::from_millis(2);

/// One device's interrupts.
pub(crate) struct Source {
    pub(crate) vectors: Vectors,
    pub(crate) line: Option<u8>,
    pub(crate) mailbox: Option<Mailbox>,
}

/// Dropping it ends the thread.
pub(crate) struct Interrupts(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    sources: Vec<Arc<Source>>,
    /// The lines that are up, and when their handlers are to run next.
    raised: BTreeMap<u8, Backoff>,
    look_for_messages: Backoff,
    closed: bool,
}

struct Backoff {
    due: Instant,
    wait: Duration,
}

impl Default for Backoff {
    fn default() -> Self {
        Self {
            due: Instant::now(),
            wait: SHORTEST_WAIT,
        }
    }
}

impl Backoff {
    /// Whether the time has come. If so, it comes again after a longer wait.
    fn expire(&mut self, now: Instant, longest: Duration) -> bool {
        let expired = self.due <= now;
        if expired {
            let doubled = (self.wait * 2).min(longest);
            self.due = now + mem::replace(&mut self.wait, doubled);
        }
        expired
    }
}

impl Interrupts {
    /// Handlers use registers, so they cannot run on the thread that reads QEMU's answers.
    pub(crate) fn start() -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let served = shared.clone();
        let thread = thread::Builder::new().name("qemu irq".into());
        thread.spawn(move || served.serve())?;
        Ok(Self(shared))
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.0.state.lock());
        self.0.changed.notify_one();
    }

    pub(crate) fn add(&self, source: Arc<Source>) {
        self.change(|state| state.sources.push(source));
    }

    /// QEMU says this before it answers the access that caused it. So a handler that has quieted its
    /// device finds the line down as it returns.
    pub(crate) fn set_level(&self, line: u8, raised: bool) {
        self.change(|state| match raised {
            true => _ = state.raised.entry(line).or_default(),
            false => _ = state.raised.remove(&line),
        });
    }

    /// A new handler gets what has been waiting for it.
    pub(crate) fn catch_up(&self) {
        self.change(|state| {
            let backoffs = state.raised.values_mut();
            for backoff in backoffs.chain([&mut state.look_for_messages]) {
                *backoff = Backoff::default();
            }
        });
    }

    /// A device has been told something, so a message may follow soon.
    pub(crate) fn expect_messages(&self) {
        let mut state = self.0.state.lock();
        if state.has_messages() {
            state.look_for_messages = Backoff::default();
            self.0.changed.notify_one();
        }
    }
}

impl Drop for Interrupts {
    fn drop(&mut self) {
        self.change(|state| state.closed = true);
    }
}

impl State {
    fn has_messages(&self) -> bool {
        self.sources.iter().any(|it| it.vectors.are_messages())
    }

    /// The devices that listen to a line.
    fn on_line(&self, line: u8) -> impl Iterator<Item = &Arc<Source>> {
        let sources = self.sources.iter();
        sources.filter(move |it| it.line == Some(line) && !it.vectors.are_messages())
    }
}

impl Shared {
    fn serve(&self) {
        let mut state = self.state.lock();
        while !state.closed {
            let lines: Vec<u8> = state.raised.keys().copied().collect();
            for line in lines {
                serve_line(&mut state, line);
            }
            if (state.look_for_messages).expire(Instant::now(), LONGEST_WAIT_FOR_MESSAGES) {
                serve_messages(&mut state);
            }
            let messages = state.has_messages().then_some(&state.look_for_messages);
            match (state.raised.values().chain(messages).map(|it| it.due)).min() {
                _ if state.closed => {}
                Some(due) => _ = self.changed.wait_until(&mut state, due),
                None => self.changed.wait(&mut state),
            }
        }
    }
}

fn serve_line(state: &mut MutexGuard<'_, State>, line: u8) {
    let backoff = state.raised.get_mut(&line);
    if !backoff.is_some_and(|it| it.expire(Instant::now(), REPEAT_INTERVAL)) {
        return;
    }
    let sources: Vec<_> = state.on_line(line).cloned().collect();
    for source in sources {
        if state.raised.contains_key(&line) {
            MutexGuard::unlocked(state, || source.vectors.run(0));
        }
    }
}

fn serve_messages(state: &mut MutexGuard<'_, State>) {
    let sources = state.sources.clone();
    let mut any = false;
    MutexGuard::unlocked(state, || {
        for source in sources.iter().filter(|it| it.vectors.are_messages()) {
            for vector in 0..source.vectors.enabled() {
                if source.mailbox.as_ref().is_some_and(|it| it.take(vector)) {
                    any = true;
                    source.vectors.send_message(vector);
                } else {
                    source.vectors.deliver_kept(vector);
                }
            }
        }
    });
    if any {
        state.look_for_messages = Backoff::default();
    }
}
