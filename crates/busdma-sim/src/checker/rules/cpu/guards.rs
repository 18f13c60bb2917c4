//! The bytes of the process whose reads are noticed, and which mapping each read is laid at.
//!
//! Memcheck or the instrumentation notices them, for the whole process. Invariant: Memcheck's errors are collected before any
//! guard changes, so that each read meets the guards that stood when it was made.

use std::{
    collections::hash_map::Entry,
    ops::Range,
    sync::{Arc, LazyLock},
};

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use crate::{
    cpu::{self, Hush},
    ranges::Ranges,
    site::Site,
    stack::Stack,
    valgrind::{self, BadAccess, BadAccesses, Mark},
};

pub(super) struct Read {
    pub(super) site: Site,
    pub(super) target: Target,
}

#[derive(Clone)]
pub(super) enum Target {
    At(Range<usize>),
    /// A repeat, which has no address. If it was of another mapping, it was a mistake for certain.
    Somewhere,
    /// A repeat that may as well have been a harmless read of another mapping.
    Perhaps,
}

#[derive(Default)]
struct Guard {
    addresses: Ranges,
    /// Whether a read of some of them may be no mistake.
    lenient: bool,
    /// When it last grew.
    grown: u64,
    reads: Vec<Read>,
}

#[derive(Default)]
struct Guards {
    /// By the mappings' tickets.
    each: HashMap<u64, Guard>,
    all: Ranges,
    clock: u64,
    memcheck: BadAccesses,
    /// The errors that are no matter of DMA, until they are reported.
    invalid: Vec<Arc<BadAccess>>,
    /// For each that has been collected, whether its first was of guarded bytes.
    known: HashMap<usize, bool>,
}

/// A static link instruments our own copies too, and they must not come back here.
fn guards() -> (MutexGuard<'static, Guards>, Hush) {
    static GUARDS: LazyLock<Mutex<Guards>> = LazyLock::new(Mutex::default);
    let (hush, mut guards) = (Hush::new(), GUARDS.lock());
    for (read, count) in guards.memcheck.fresh() {
        if read.off_block.is_some() && !guards.all.overlaps(&read.first) {
            guards.invalid.push(read);
        } else if !read.writes {
            guards.collect(&read, count);
        }
    }
    (guards, hush)
}

impl Guards {
    fn collect(&mut self, read: &BadAccess, count: u64) {
        let (first, site, known) = (&read.first, read.site, self.known.entry(read.id));
        let is_first = matches!(known, Entry::Vacant(_));
        if !*known.or_insert_with(|| self.all.overlaps(first)) {
            return;
        }
        let mut standing: Vec<_> = (self.each.values_mut())
            .filter(|it| it.addresses.first().is_some())
            .collect();
        let tell = |guard: &mut Guard, target| guard.reads.push(Read { site, target });
        if is_first {
            for guard in standing {
                if guard.addresses.overlaps(first) {
                    tell(guard, Target::At(first.clone()));
                } else if guard.lenient && count > 1 {
                    tell(guard, Target::Perhaps);
                }
            }
        } else {
            if standing.iter().any(|it| it.lenient) {
                standing.retain(|it| it.lenient);
            }
            if standing.len() > 1 && standing[0].lenient {
                standing
                    .into_iter()
                    .for_each(|guard| tell(guard, Target::Perhaps));
            } else if let Some(guard) = standing.into_iter().max_by_key(|it| it.grown) {
                tell(guard, Target::Somewhere);
            }
        }
    }

    /// Takes the addresses from every mapping's guard, and gives those that had one.
    fn remove(&mut self, addresses: &Range<usize>) -> Vec<Range<usize>> {
        let guarded = self.all.inside(addresses);
        if !guarded.is_empty() {
            self.all.remove(addresses);
            guarded.iter().for_each(|it| cpu::watch(it, false));
            self.each.retain(|_, guard| {
                guard.addresses.remove(addresses);
                guard.addresses.first().is_some() || !guard.reads.is_empty()
            });
        }
        guarded
    }
}

/// The instruction before `code` reads `addresses`.
pub(crate) fn note_read(addresses: &Range<usize>, code: usize) {
    let (mut guards, _hush) = guards();
    if !guards.all.overlaps(addresses) {
        return;
    }
    let site = Site::within(Stack::current(code));
    let all = guards.each.values_mut();
    for Guard { reads, .. } in all.filter(|it| it.addresses.overlaps(addresses)) {
        let earlier = reads.iter_mut().find(|it| it.site.key() == site.key());
        if let Some(Target::At(at)) = earlier.map(|it| &mut it.target) {
            *at = at.start.min(addresses.start)..at.end.max(addresses.end);
        } else {
            let target = Target::At(addresses.clone());
            reads.push(Read { site, target });
        }
    }
}

/// A number for a new mapping.
pub(super) fn ticket() -> u64 {
    let (mut guards, _hush) = guards();
    guards.clock += 1;
    guards.clock
}

pub(super) fn cover(ticket: u64, addresses: Range<usize>) {
    let (guards, _hush) = &mut guards();
    let guards = &mut **guards;
    guards.clock += 1;
    let guard = guards.each.entry(ticket).or_default();
    guard.grown = guards.clock;
    guard.addresses.insert(addresses.clone());
    (guards.all.outside(&addresses).iter()).for_each(|it| cpu::watch(it, true));
    guards.all.insert(addresses.clone());
    valgrind::mark(addresses, Mark::Forbidden);
}

pub(super) fn uncover(addresses: &Range<usize>) {
    let (mut guards, _hush) = guards();
    for guarded in guards.remove(addresses) {
        valgrind::mark(guarded, Mark::Set);
    }
}

/// Lifts all of a mapping's guards.
pub(super) fn release(ticket: u64) {
    let guard = guards().0.each.remove(&ticket).unwrap_or_default();
    guard.addresses.iter().for_each(uncover);
}

/// For bytes that have been freed, which must not come back to life.
pub(super) fn forget(addresses: &Range<usize>) {
    guards().0.remove(addresses);
}

pub(super) fn set_lenient(ticket: u64, lenient: bool) {
    if let Some(guard) = guards().0.each.get_mut(&ticket) {
        guard.lenient = lenient;
    }
}

pub(super) fn take_reads(ticket: u64) -> Vec<Read> {
    let (mut guards, _hush) = guards();
    let guard = guards.each.get_mut(&ticket);
    guard.map_or(Vec::new(), |it| std::mem::take(&mut it.reads))
}

pub(super) fn unguarded(addresses: &Range<usize>) -> Vec<Range<usize>> {
    guards().0.all.outside(addresses)
}

pub(super) fn take_invalid() -> Vec<Arc<BadAccess>> {
    std::mem::take(&mut guards().0.invalid)
}
