//! Who sleeps on what: a hash table of first-in, first-out queues.
//!
//! A sleeper's node is on its own stack, so nothing here allocates. A bucket chains one node for
//! each key, and the other sleepers on that key form a ring behind it. A wakeup therefore never
//! walks past a crowd on another key.

use alloc::{boxed::Box, vec::Vec};
use core::cell::Cell;
use core::ptr::{self, NonNull};

use crate::host::OwnTask;
use crate::sync::{SpinLock, defer};
use crate::{Channel, Error, Host, Task};

/// What a queue is for. A structure and its first field share an address, so this crate's own
/// waits are kept apart from callers' channels: neither can take the other's `wakeup_one`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Key {
    Public(Channel),
    Private(Channel),
}

impl Key {
    pub(crate) fn channel(self) -> Channel {
        let (Self::Public(channel) | Self::Private(channel)) = self;
        channel
    }
}

/// The cells are used only under the bucket's lock.
struct Node {
    key: Key,
    task: NonNull<Task>,
    /// The first sleeper on the bucket's next key. Meaningful in a first sleeper only.
    chain: Cell<*const Node>,
    /// Null once the node is off its queue.
    next: Cell<*const Node>,
    previous: Cell<*const Node>,
    /// A wakeup that was for only some of the sleepers took it off its queue.
    chosen: Cell<bool>,
}

/// Invariant: every node reachable from here belongs to a thread that is inside
/// `SleepQueues::enqueued`, which cannot leave without taking this bucket's lock.
struct Bucket(Cell<*const Node>);

// SAFETY: by the invariant, the nodes are valid on whichever thread holds the lock.
unsafe impl Send for Bucket {}

impl Bucket {
    fn follow(&self, link: &Cell<*const Node>) -> Option<&Node> {
        // SAFETY: callers pass only this bucket's links, which the invariant covers.
        unsafe { link.get().as_ref() }
    }

    /// The link to `key`'s first sleeper, or the null link that ends the chain.
    fn link_to(&self, key: Key) -> &Cell<*const Node> {
        let mut link = &self.0;
        while let Some(node) = self.follow(link).filter(|node| node.key != key) {
            link = &node.chain;
        }
        link
    }

    /// # Safety
    ///
    /// `node` is on no queue, and is passed to `remove` before it moves or its thread ends.
    unsafe fn push(&self, node: &Node) {
        let link = self.link_to(node.key);
        let first = self.follow(link).unwrap_or_else(|| {
            link.set(node);
            node
        });
        let last = self.follow(&first.previous).unwrap_or(node);
        node.next.set(first);
        node.previous.set(last);
        last.next.set(node);
        first.previous.set(node);
    }

    /// Takes `node` off its queue, and says whether it was on it.
    fn remove(&self, node: &Node) -> bool {
        let Some(next) = self.follow(&node.next) else {
            return false;
        };
        if let Some(previous) = self.follow(&node.previous) {
            previous.next.set(next);
            next.previous.set(previous);
        }
        let link = self.link_to(node.key);
        if ptr::eq(next, node) {
            link.set(node.chain.get());
        } else if ptr::eq(link.get(), node) {
            next.chain.set(node.chain.get());
            link.set(next);
        }
        node.next.set(ptr::null());
        true
    }

    fn wake(&self, host: &dyn Host, key: Key, limit: usize) -> usize {
        let mut woken = 0;
        while woken < limit
            && let Some(node) = self.follow(self.link_to(key))
        {
            self.remove(node);
            node.chosen.set(limit != usize::MAX);
            // SAFETY: the sleeper needs this bucket's lock to learn that it may go, so it is alive,
            // and the lock masks interrupts.
            unsafe { host.unpark(node.task) };
            woken += 1;
        }
        woken
    }
}

pub(crate) struct SleepQueues(Box<[SpinLock<Bucket>]>);

/// The calling thread's place in a queue.
pub(crate) struct Place<'a> {
    host: &'a dyn Host,
    bucket: &'a SpinLock<Bucket>,
    node: &'a Node,
    /// Saves taking the lock again to learn what is already known.
    left: Cell<bool>,
}

impl Place<'_> {
    pub(crate) fn is_woken(&self) -> bool {
        let woken = self
            .bucket
            .with(self.host, |_| self.node.next.get().is_null());
        self.left.set(woken);
        woken
    }

    /// Leaves the queue, and says whether that came before any wakeup.
    pub(crate) fn leave(&self) -> bool {
        !self.left.replace(true)
            && self
                .bucket
                .with(self.host, |bucket| bucket.remove(self.node))
    }

    /// Leaves the queue without having slept. A `wakeup_one` that chose this thread has then done
    /// nothing, and goes to the next sleeper.
    fn abandon(&self) {
        if !self.left.replace(true) {
            self.bucket.with(self.host, |bucket| {
                if !bucket.remove(self.node) && self.node.chosen.get() {
                    bucket.wake(self.host, self.node.key, 1);
                }
            });
        }
    }
}

impl SleepQueues {
    pub(crate) fn new(count: usize) -> Result<Self, Error> {
        let mut buckets = Vec::new();
        buckets
            .try_reserve_exact(count)
            .map_err(|_| Error::NoMemory)?;
        buckets.resize_with(count, || SpinLock::new(Bucket(Cell::new(ptr::null()))));
        Ok(Self(buckets.into_boxed_slice()))
    }

    fn bucket(&self, key: Key) -> &SpinLock<Bucket> {
        // Fibonacci hashing spreads aligned addresses; the second product scales to the table.
        let hash = (key.channel().address() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        &self.0[((hash * self.0.len() as u64) >> 32) as usize]
    }

    /// Calls `f` with the calling thread queued on `key`.
    pub(crate) fn enqueued<R>(
        &self,
        host: &dyn Host,
        key: Key,
        f: impl FnOnce(&Place<'_>) -> R,
    ) -> R {
        let node = Node {
            key,
            task: OwnTask::of(host).as_ptr(),
            chain: Cell::new(ptr::null()),
            next: Cell::new(ptr::null()),
            previous: Cell::new(ptr::null()),
            chosen: Cell::new(false),
        };
        let place = Place {
            host,
            bucket: self.bucket(key),
            node: &node,
            left: Cell::new(false),
        };
        // SAFETY: the node is new, and `_leave` removes it before this frame ends.
        place
            .bucket
            .with(host, |bucket| unsafe { bucket.push(&node) });
        let _leave = defer(|| place.abandon());
        f(&place)
    }

    /// Wakes up to `limit` of `key`'s sleepers, longest asleep first, and counts them.
    pub(crate) fn wake(&self, host: &dyn Host, key: Key, limit: usize) -> usize {
        self.bucket(key)
            .with(host, |bucket| bucket.wake(host, key, limit))
    }
}
