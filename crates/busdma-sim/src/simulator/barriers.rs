//! Barriers, at each of which the devices that poll do so.
//!
//! Under `strict` they first meet the words that have changed since the last barrier one at a time. A CPU
//! that reorders its writes can produce each such state.

use std::{
    cell::Cell,
    mem,
    ops::Range,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    thread,
};

use busdma::raw::MapId;
use scopeguard::defer;

use super::state::{Simulator, State};
use crate::{
    checker::{records::Use, write_order},
    finding::Kind,
    hardware::{
        poll::{Poller, Touch},
        view::View,
    },
    site::Site,
};

/// Larger DMA memory is taken for data, and is not compared at each barrier.
const LARGEST_RING: usize = 1 << 20;
const MOST_TRIALS: usize = 256;
/// A device that does something new at each of so many polls in a row is not judged.
const MOST_POLLS: usize = 8;

thread_local! {
    static IS_POLLING: Cell<bool> = const { Cell::new(false) };
}

impl Simulator {
    pub(crate) fn add_poller(&self, poller: Weak<dyn Poller>) {
        self.for_each_ring(View::end_barrier);
        self.state.lock().pollers.push(poller);
        self.is_polled.store(true, Relaxed);
    }

    /// The calling thread's writes so far come before its later ones. It holds no lock of the machine's.
    pub(crate) fn barrier(&self, site: impl FnOnce() -> Site) {
        if !self.is_polled.load(Relaxed) {
            return;
        }
        // A poll may call the driver's interrupt handler.
        if IS_POLLING.replace(true) {
            return self.for_each_ring(View::end_barrier);
        }
        defer! { IS_POLLING.set(false) }
        let (_turn, site) = (self.barrier.lock(), site());
        self.for_each_ring(View::begin_barrier);
        let pollers = self.state.lock().pollers.clone();
        let live = pollers.iter().filter_map(Weak::upgrade);
        for poller in live.filter(|_| self.spec.strict) {
            poller.hold(&mut |poll| self.try_words(poll, site));
        }
        self.for_each_ring(View::end_barrier);
        let polls = |it: Arc<dyn Poller>| it.hold(&mut |poll| _ = self.record(poll));
        for gone in pollers.iter().filter(|it| !it.upgrade().is_some_and(polls)) {
            let pollers = &mut self.state.lock().pollers;
            pollers.retain(|it| !it.ptr_eq(gone));
            self.is_polled.store(!pollers.is_empty(), Relaxed);
        }
    }

    /// A new load's bytes count as ordered.
    pub(super) fn order_new_load(&self, state: &mut State, map: MapId) {
        if self.is_polled.load(Relaxed) {
            self.with_ring(state, map, View::end_barrier);
        }
    }

    fn with_ring(&self, state: &mut State, map: MapId, work: impl FnOnce(&mut View)) {
        if let Some((load, log)) = state.load(map)
            && (self.spec.strict && log.checks && load.mapping.is_memory())
            && let view = &mut load.mapping.view
            && (view.whole().end <= LARGEST_RING && !view.is_shared())
        {
            work(view);
        }
    }

    fn for_each_ring(&self, visit: fn(&mut View)) {
        let mut state = self.state.lock();
        let memories =
            (state.maps.iter()).filter(|(_, it)| self.spec.strict && it.memory.is_some());
        for map in Vec::from_iter(memories.map(|(&map, _)| map)) {
            while state.maps.get(&map).and_then(|it| it.other_use()) == Some(Use::Access) {
                self.map_left.wait(&mut state);
            }
            self.with_ring(&mut state, map, visit);
        }
    }

    fn record(&self, poll: &mut dyn FnMut()) -> Vec<Touch> {
        self.state.lock().poll = Some((thread::current().id(), Vec::new()));
        poll();
        let recorded = self.state.lock().poll.take();
        recorded.map(|it| it.1).unwrap_or_default()
    }

    /// Polls until two polls in a row do the same. Gives what the earlier ones did, and what those do.
    fn settle(&self, poll: &mut dyn FnMut()) -> (Vec<Touch>, Option<Vec<Touch>>) {
        let (mut earlier, mut last) = (Vec::new(), self.record(poll));
        for _ in 0..MOST_POLLS {
            let next = self.record(poll);
            if next == last {
                return (earlier, Some(last));
            }
            earlier.extend(mem::replace(&mut last, next));
        }
        earlier.extend(last);
        (earlier, None)
    }

    fn withheld_words(&self, touch: &Touch) -> Vec<Range<usize>> {
        let state = self.state.lock();
        let mapping = touch.map.and_then(|map| state.mapping(map));
        mapping.map_or(Vec::new(), |it| it.view.withheld_words(&touch.bytes))
    }

    fn try_words(&self, poll: &mut dyn FnMut(), site: Site) {
        let (mut tried, mut waiting) = (Vec::new(), self.settle(poll).1);
        // Only a word that the device looks at can set it going.
        while let Some(before) = waiting.filter(|_| tried.len() < MOST_TRIALS) {
            let words_of = |it: &Touch| it.map.into_iter().cycle().zip(self.withheld_words(it));
            let mut words = before.iter().flat_map(words_of);
            let Some((map, word)) = words.find(|it| !tried.contains(it)) else {
                return;
            };
            tried.push((map, word.clone()));
            self.with_ring(&mut self.state.lock(), map, |it| it.withheld.remove(&word));
            let reaction;
            (reaction, waiting) = self.settle(poll);
            if reaction.is_empty() && waiting.as_ref() == Some(&before) {
                self.with_ring(&mut self.state.lock(), map, |it| it.withheld.insert(word));
                continue;
            }
            // A device that never settles is taken to come back to all that it has read.
            let polls = (&reaction[..], waiting.as_deref().unwrap_or(&reaction));
            if let Some(message) =
                write_order::judge(map, &word, polls, |it| self.withheld_words(it))
                && let Some((load, log)) = self.state.lock().load(map)
            {
                (load.mapping).report(Kind::MissingBarrier, site, message, log);
            }
        }
    }
}
