//! `lock-order`, `sleep-under-lock` and `sleep-in-handler`, none of which needs threads to overlap.

use std::sync::LazyLock;

use kthread::Channel;
use parking_lot::Mutex;
use scopeguard::defer;

use super::{
    activity::{self, Activity, Handler},
    lock::{ForeignMutex, Lock, Style},
    machines::Judge,
    order::Order,
};
use crate::{finding::Kind, site::Site};

/// Each occasion is told in words.
static ORDER: LazyLock<Mutex<Order<String>>> = LazyLock::new(Mutex::default);

impl Activity {
    /// A simulated handler runs on the thread that it has interrupted, but holds none of that code's locks.
    fn own_locks(&self) -> &[(Lock, Site)] {
        let interrupted = self.handler.map_or(0, |it| it.interrupted);
        self.held.get(interrupted..).unwrap_or_default()
    }

    /// `waits` is false for a lock that was only tried.
    pub(super) fn take(&mut self, lock: Lock, waits: bool, site: Site) {
        if waits && !lock.sort.is_unordered && self.own_locks().iter().all(|it| it.0.id != lock.id)
        {
            // A filter is C, where only the library's own mutexes have no names.
            if lock.sort.style == Style::Sleepable {
                self.check_sleep(&format!("{lock}, whose holder may sleep, was taken"), site);
            } else if lock.sort.name.is_some()
                && lock.sort.style != Style::Spin
                && self.handler.is_some_and(|it| it.is_filter)
            {
                let message =
                    format!("{lock}, whose waiters sleep, was taken in an interrupt filter");
                self.report(Kind::SleepInHandler, site, &message, &[]);
            }
            self.check_order(&lock, site);
        }
        self.held.push((lock, site));
    }

    pub(super) fn release(&mut self, channel: Channel) -> Option<(Lock, Site)> {
        let index = self.held.iter().rposition(|it| it.0.channel == channel)?;
        Some(self.held.remove(index))
    }

    fn check_order(&self, lock: &Lock, site: Site) {
        // Waiting for a sleepable lock releases Giant, and under any other mutex it has been reported already.
        let is_ordered = |held: &Lock| match (held.sort.style, lock.sort.style) {
            (Style::Sleepable, Style::Giant) => false,
            (style, Style::Sleepable) => style == Style::Sleepable && !held.sort.is_unordered,
            _ => !held.sort.is_unordered,
        };
        for (held, held_at) in self.own_locks().iter().filter(|it| is_ordered(&it.0)) {
            let name = &self.name;
            let occasion =
                || format!("`{name}` took {held} at {held_at}, and then {lock} at {site}");
            let ring = (ORDER.lock().add(held, lock, occasion))
                .map(|it| Vec::from_iter(it.into_iter().cloned()));
            if let Some(mut notes) = ring {
                notes.push(occasion());
                notes.reverse();
                let message =
                    format!("{lock} was taken with {held} held, and elsewhere comes before it");
                self.report(Kind::LockOrder, site, &message, &notes);
            }
        }
    }

    /// `what` says what happened at `site`.
    pub(super) fn check_sleep(&self, what: &str, site: Site) {
        if let Some((kind, message, note)) = self.objection_to_sleep(what) {
            self.report(kind, site, &message, note.as_slice());
        }
    }

    fn objection_to_sleep(&self, what: &str) -> Option<(Kind, String, Option<String>)> {
        if let Some(Handler { what: place, .. }) = self.handler {
            return Some((Kind::SleepInHandler, format!("{what} in {place}"), None));
        }
        let is_mutex = |it: &&(Lock, Site)| matches!(it.0.sort.style, Style::Mutex | Style::Spin);
        let held = self.held.iter().rfind(is_mutex);
        let note = held.map(|(lock, site)| format!("`{}` took {lock} at {site}", self.name));
        // One that was taken before there was a machine has only been counted.
        (held.is_some() || kthread::holds_mutex()).then(|| {
            (
                Kind::SleepUnderLock,
                format!("{what} with a mutex held"),
                note,
            )
        })
    }
}

/// Reports a call on `judge`'s machine that may sleep, if the calling thread must not.
pub(crate) fn check_may_sleep(judge: &impl Judge, site: Site) {
    let object = |own: &mut Activity| own.objection_to_sleep("a call that may sleep was made");
    if let Some((kind, message, note)) = activity::with_own(object).flatten() {
        judge.report(kind, site, &message, note.as_slice());
    }
}

pub(super) fn forget(id: u64) {
    ORDER.lock().forget(id);
}

/// Runs `work` as a handler, which must not sleep. `what` is such as "a callout".
pub fn in_handler<T>(what: &'static str, is_filter: bool, work: impl FnOnce() -> T) -> T {
    let outer = activity::with_own(|own| {
        own.handler.replace(Handler {
            what,
            is_filter,
            interrupted: own.held.len(),
        })
    });
    defer! { activity::with_own(|own| own.handler = outer.flatten()); }
    work()
}

/// No `kthread` mutex has an id whose low bits are zeros.
fn foreign_id(address: usize) -> u64 {
    (address as u64) << 16
}

/// The calling thread has taken a lock that is no `kthread` mutex. `waits` is false if it only tried.
pub fn locked(sort: ForeignMutex, waits: bool, site: &'static str) {
    let (channel, id) = (
        Channel::from_address(sort.address),
        foreign_id(sort.address),
    );
    let lock = Lock { channel, id, sort };
    activity::with_own(|own| own.take(lock, waits, Site::named(site)));
}

/// It is about to release the one at `address`.
pub fn unlocking(address: usize) {
    activity::with_own(|own| own.release(Channel::from_address(address)));
}

/// The lock that was at `address` is no more.
pub fn lock_ended(address: usize) {
    forget(foreign_id(address));
}
