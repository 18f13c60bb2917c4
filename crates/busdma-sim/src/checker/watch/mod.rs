//! What the option `watch-cpu` adds: the CPU's reads, and whether bytes are allocated and set.

mod freed;
mod guards;
mod reads;

use std::ops::Range;

use self::{freed::Held, reads::Reads};
use super::{
    log::Log,
    mapping::Mapping,
    pieces::{addresses_of, clip},
};
use crate::{
    Kind,
    ranges::Ranges,
    valgrind::{self, Place},
};

pub(super) struct Watch {
    held: Vec<Held>,
    /// `None` if the CPU may read at any time, or the safe API sees to it that it does not.
    reads: Option<Reads>,
    /// Bytes of the device's copy that nothing has set.
    unset: Ranges,
}

impl Mapping {
    /// On the thread that made the load, and inside that call.
    pub(super) fn start_watch(&mut self, self_ordered: bool, log: &mut Log) {
        let is_memory = self.allocated_at.is_some();
        self.watch = Some(Watch {
            held: Vec::new(),
            reads: (self.needs_syncs() && !self_ordered).then(|| Reads::new(is_memory)),
            unset: Ranges::default(),
        });
        // Freeing DMA memory unloads it.
        if !is_memory {
            self.hold_buffers(log);
        }
    }

    /// For a buffer that the safe API owns, which the compiler watches.
    pub(super) fn relax_watch(&mut self) {
        self.release_guards();
        if let Some(watch) = &mut self.watch {
            (watch.held, watch.reads) = (Vec::new(), None);
        }
    }

    /// Reports what the CPU has done since the last call. Call it before touching `range`.
    pub(super) fn catch_up(&mut self, range: &Range<usize>, log: &mut Log) {
        if self.watch.is_some() {
            self.judge_cpu_reads(log);
            self.check_allocated(range, log);
        }
    }

    pub(super) fn end_watch(&mut self, log: &mut Log) {
        self.catch_up(&(0..self.len()), log);
        self.report_doubts(log);
        self.release_guards();
        self.watch = None;
    }

    /// A PRE sync has shown the device `range`.
    pub(super) fn note_unset(&mut self, range: &Range<usize>) {
        if self.watch.is_none() || self.coherent {
            return;
        }
        let published = self.history.unseen.outside(range);
        let found: Vec<_> = published
            .iter()
            .flat_map(|part| self.unset_now(part))
            .collect();
        if let Some(Watch { unset, .. }) = &mut self.watch {
            unset.remove(range);
            found.into_iter().for_each(|bytes| unset.insert(bytes));
        }
    }

    pub(super) fn watch_device_write(&mut self, range: &Range<usize>) {
        if let Some(watch) = &mut self.watch {
            watch.unset.remove(range);
            self.guard(range);
        }
    }

    /// The device is about to read `range`.
    pub(super) fn check_set(&self, range: &Range<usize>, log: &mut Log) {
        let unset = match &self.watch {
            Some(_) if self.coherent => self.unset_now(range),
            Some(watch) => watch.unset.inside(range),
            None => return,
        };
        // Bytes that the CPU has set since their sync lack only the next one.
        let still_unset =
            |bytes: &&Range<usize>| self.history.paused || !self.unset_now(bytes).is_empty();
        if let Some(bytes) = unset.iter().find(still_unset) {
            let message = format!("the device read bytes {bytes:?}, which nothing had set");
            log.report(Kind::UninitialisedData, self.loaded_at, || {
                let mut account = self.account(Kind::UninitialisedData, message);
                let first = addresses_of(&self.originals, bytes)
                    .next()
                    .filter(|_| self.allocated_at.is_none());
                if let Some(Place::Allocated(Some(stack))) =
                    first.map(|it| valgrind::locate(it.start))
                {
                    account
                        .notes
                        .push(format!("the buffer was allocated at {}", stack.innermost()));
                }
                account
            });
        }
    }

    /// Guarded bytes are ones that the device has set.
    fn unset_now(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        for (part, start) in clip(&self.originals, range) {
            let offset = |address: usize| part.start + (address - start.addr());
            for open in guards::unguarded(&(start.addr()..start.addr() + part.len())) {
                let unset = valgrind::unset_bytes(open).unwrap_or_default();
                found.extend(unset.iter().map(|it| offset(it.start)..offset(it.end)));
            }
        }
        found
    }
}
