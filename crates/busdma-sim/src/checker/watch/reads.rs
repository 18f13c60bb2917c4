//! `read-before-sync`.
//!
//! The bytes that the device writes are guarded until their POSTREAD. But a driver that polls may make
//! its POSTREAD just before the device writes, find nothing new, and look again after the next one. So a
//! read of bytes that were written in that window is only a doubt, which the second look clears.

use std::{
    ops::Range,
    thread::{self, ThreadId},
};

use busdma::raw::SyncOps;

use super::guards::{self, Target};
use crate::{
    Kind,
    checker::{
        log::Log,
        mapping::Mapping,
        pieces::{addresses_of, offsets_at},
    },
    ranges::Ranges,
    site::Site,
    valgrind::Stack,
};

/// A doubted read that is found again so often, with no POSTREAD between, is a spin.
const SPIN: u8 = 4;

pub(super) struct Reads {
    ticket: u64,
    is_memory: bool,
    guarded: Ranges,
    /// Bytes whose last sync was a POSTREAD, and the thread that made the latest one.
    open: Ranges,
    reader: Option<ThreadId>,
    /// Unseen bytes that the device wrote while they were open.
    polled: Ranges,
    doubts: Vec<Doubt>,
}

struct Doubt {
    stack: Stack,
    /// They stay guarded after their POSTREAD, so that the second look is seen.
    bytes: Ranges,
    /// Whether it has been made since the last look for spins, and how many looks have found it so.
    is_fresh: bool,
    looks: u8,
}

impl Reads {
    pub(super) fn new(is_memory: bool) -> Self {
        Self {
            ticket: guards::ticket(),
            is_memory,
            guarded: Ranges::default(),
            open: Ranges::default(),
            reader: None,
            polled: Ranges::default(),
            doubts: Vec::new(),
        }
    }

    fn doubt(&mut self, stack: Stack) {
        let known = self
            .doubts
            .iter()
            .position(|it| it.stack.innermost() == stack.innermost());
        let at = known.unwrap_or_else(|| {
            self.doubts.push(Doubt {
                stack,
                bytes: Ranges::default(),
                is_fresh: true,
                looks: 0,
            });
            self.doubts.len() - 1
        });
        self.doubts[at].is_fresh = true;
        for bytes in self.polled.iter() {
            self.doubts[at].bytes.insert(bytes.clone());
        }
    }
}

impl Mapping {
    /// Runs `work` if reads are watched, and then lifts the guards that are no longer needed.
    fn with_reads(&mut self, work: impl FnOnce(&Self, &mut Reads)) {
        let Some(mut reads) = self.watch.as_mut().and_then(|watch| watch.reads.take()) else {
            return;
        };
        work(self, &mut reads);
        let mut idle = reads.guarded.clone();
        let doubted = reads.doubts.iter().flat_map(|doubt| doubt.bytes.iter());
        self.history
            .unseen
            .iter()
            .chain(doubted)
            .for_each(|needed| idle.remove(needed));
        for bytes in idle.iter() {
            reads.guarded.remove(bytes);
            reads.polled.remove(bytes);
            addresses_of(&self.originals, bytes).for_each(|it| guards::uncover(&it));
        }
        guards::set_lenient(
            reads.ticket,
            reads.polled.first().is_some() || !reads.doubts.is_empty(),
        );
        if let Some(watch) = &mut self.watch {
            watch.reads = Some(reads);
        }
    }

    /// The device has written `range`.
    pub(super) fn guard(&mut self, range: &Range<usize>) {
        self.with_reads(|mapping, reads| {
            // A device that runs beside the driver may write at any moment of a look at its ring, and a
            // finding must not depend on that race.
            let concurrent =
                mapping.external.is_some() || reads.reader != Some(thread::current().id());
            let looked_at =
                reads.open.overlaps(range) || (reads.is_memory && reads.reader.is_some());
            // Who wrote coherent memory that another process shares is only a guess.
            if (concurrent && looked_at) || (mapping.coherent && mapping.external.is_some()) {
                return;
            }
            reads.polled.remove(range);
            for bytes in reads.open.inside(range) {
                reads.polled.insert(bytes);
            }
            reads.guarded.insert(range.clone());
            addresses_of(&mapping.originals, range).for_each(|it| guards::cover(reads.ticket, it));
        });
    }

    pub(in crate::checker) fn watch_sync(&mut self, ops: SyncOps, range: &Range<usize>) {
        self.with_reads(|mapping, reads| {
            if ops.contains(SyncOps::POSTREAD) {
                reads.open.insert(range.clone());
                reads.polled.remove(range);
                reads.reader = Some(thread::current().id());
                reads.doubts.iter_mut().for_each(|doubt| doubt.looks = 0);
                // In coherent memory the first look saw the new bytes, so there need be no second.
                reads
                    .doubts
                    .retain(|doubt| !(mapping.coherent && doubt.bytes.overlaps(range)));
            }
            if ops.intersects(SyncOps::PRE) {
                reads.open.remove(range);
            }
        });
    }

    pub(super) fn judge_cpu_reads(&mut self, log: &mut Log) {
        self.with_reads(|mapping, reads| {
            let unseen = &mapping.history.unseen;
            for read in guards::take_reads(reads.ticket) {
                let candidates: Vec<_> = match &read.target {
                    Target::At(at) => {
                        offsets_at(&mapping.originals, at.start as u64..at.end as u64)
                            .flat_map(|bytes| reads.guarded.inside(&bytes))
                            .collect()
                    }
                    _ => reads.guarded.iter().cloned().collect(),
                };
                let early: Vec<_> = candidates
                    .iter()
                    .flat_map(|bytes| unseen.inside(bytes))
                    .collect();
                let polled = early.iter().any(|bytes| reads.polled.overlaps(bytes));
                let may_be_second_look = match read.target {
                    Target::At(_) => false,
                    Target::Somewhere => !polled && early != candidates,
                    Target::Perhaps => true,
                };
                if early.is_empty() || may_be_second_look {
                    reads
                        .doubts
                        .retain(|doubt| !candidates.iter().any(|it| doubt.bytes.overlaps(it)));
                } else if polled {
                    reads.doubt(read.stack);
                } else {
                    let bytes = Some(&early[0]).filter(|_| matches!(read.target, Target::At(_)));
                    let bytes = bytes.map_or(String::new(), |bytes| format!(" {bytes:?}"));
                    let message = format!(
                        "the CPU read bytes{bytes} that the device wrote, before their POSTREAD"
                    );
                    mapping.report_read(&read.stack, message, log);
                }
            }
        });
    }

    pub(in crate::checker) fn look_for_spins(&mut self, log: &mut Log) {
        let reads = self.watch.as_ref().and_then(|watch| watch.reads.as_ref());
        if reads.is_none_or(|reads| reads.guarded.first().is_none()) {
            return;
        }
        self.judge_cpu_reads(log);
        self.with_reads(|mapping, reads| {
            let spins = |doubt: &mut Doubt| {
                doubt.looks += u8::from(std::mem::take(&mut doubt.is_fresh));
                doubt.looks == SPIN
            };
            for doubt in reads.doubts.extract_if(.., spins) {
                let message =
                    "the CPU keeps reading bytes that the device wrote after their POSTREAD";
                mapping.report_read(&doubt.stack, message.into(), log);
            }
        });
    }

    /// At the end of the mapping, when no second look can come.
    pub(super) fn report_doubts(&mut self, log: &mut Log) {
        self.with_reads(|mapping, reads| {
            for doubt in reads.doubts.drain(..) {
                let message = "the CPU read bytes that the device wrote after their POSTREAD, and did not read them again after another";
                mapping.report_read(&doubt.stack, message.into(), log);
            }
        });
    }

    fn report_read(&self, stack: &Stack, message: String, log: &mut Log) {
        log.report(Kind::ReadBeforeSync, Site::named(stack.innermost()), || {
            let mut account = self.account(Kind::ReadBeforeSync, message);
            account.notes.splice(..0, stack.notes());
            account
        });
    }

    pub(super) fn release_guards(&mut self) {
        self.with_reads(|mapping, reads| {
            for bytes in std::mem::take(&mut reads.guarded).iter() {
                addresses_of(&mapping.originals, bytes).for_each(|it| guards::uncover(&it));
            }
        });
    }
}
