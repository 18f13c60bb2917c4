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
    checker::{log::Log, mapping::Mapping, rules::rule::Rule},
    finding::Kind,
    hardware::{
        event::{Event, Sync},
        pieces::{addresses_of, offsets_at},
    },
    ranges::Ranges,
    site::Site,
};

/// A doubted read that is found again so often, with no POSTREAD between, is a spin.
const SPIN: u8 = 4;

#[derive(Default)]
pub(crate) struct EarlyReads {
    ticket: u64,
    guarded: Ranges,
    /// Bytes whose last sync was a POSTREAD, and the thread that made the latest one.
    open: Ranges,
    reader: Option<ThreadId>,
    /// Unseen bytes that the device wrote while they were open.
    polled: Ranges,
    doubts: Vec<Doubt>,
}

struct Doubt {
    site: Site,
    /// They stay guarded after their POSTREAD, so that the second look is seen.
    bytes: Ranges,
    /// Whether it has been made since the last look for spins, and how many looks have found it so.
    is_fresh: bool,
    looks: u8,
}

impl Rule for EarlyReads {
    fn on(&mut self, event: Event<'_>, mapping: &Mapping, log: &mut Log) {
        // The bytes that are unseen once the event has happened.
        let mut unseen = mapping.history.unseen.clone();
        match event {
            Event::Touching(_) => self.judge(mapping, log),
            Event::Wrote(range) => {
                self.guard(range, mapping);
                unseen.insert(range.clone());
            }
            Event::Synced(sync) => {
                self.follow(sync, mapping);
                if sync.ops.contains(SyncOps::POSTREAD) {
                    unseen.remove(&sync.range);
                }
            }
            Event::Idle if self.guarded.first().is_some() => self.look_for_spins(mapping, log),
            Event::Ending => {
                for doubt in self.doubts.drain(..) {
                    let message = "the CPU read bytes that the device wrote after their POSTREAD, and did not read them again after another";
                    mapping.report(Kind::ReadBeforeSync, doubt.site, message.into(), log);
                }
            }
            _ => return,
        }
        self.lift_idle_guards(&unseen, mapping);
    }
}

impl Drop for EarlyReads {
    fn drop(&mut self) {
        guards::release(self.ticket);
    }
}

impl EarlyReads {
    pub(crate) fn new() -> Self {
        let mut reads = Self::default();
        reads.ticket = guards::ticket();
        reads
    }

    fn doubt(&mut self, site: Site) {
        if self.doubts.iter().all(|it| it.site.key() != site.key()) {
            self.doubts.push(Doubt {
                site,
                bytes: Ranges::default(),
                is_fresh: true,
                looks: 0,
            });
        }
        for doubt in self
            .doubts
            .iter_mut()
            .filter(|it| it.site.key() == site.key())
        {
            doubt.is_fresh = true;
            doubt.bytes.extend(self.polled.iter().cloned());
        }
    }

    fn lift_idle_guards(&mut self, unseen: &Ranges, mapping: &Mapping) {
        let mut idle = self.guarded.clone();
        let doubted = self.doubts.iter().flat_map(|doubt| doubt.bytes.iter());
        unseen
            .iter()
            .chain(doubted)
            .for_each(|needed| idle.remove(needed));
        for bytes in idle.iter() {
            self.guarded.remove(bytes);
            self.polled.remove(bytes);
            addresses_of(&mapping.view.originals, bytes).for_each(|it| guards::uncover(&it));
        }
        let is_lenient = self.polled.first().is_some() || !self.doubts.is_empty();
        guards::set_lenient(self.ticket, is_lenient);
    }

    /// The device has written `range`.
    fn guard(&mut self, range: &Range<usize>, mapping: &Mapping) {
        let view = &mapping.view;
        // A device that runs beside the driver may write at any moment of a look at its ring, and a
        // finding must not depend on that race.
        let concurrent = view.is_shared()
            || mapping.history.polled
            || self.reader != Some(thread::current().id());
        let looked_at = self.open.overlaps(range) || (mapping.is_memory() && self.reader.is_some());
        // Who wrote coherent memory that another process shares is only a guess.
        if (concurrent && looked_at) || mapping.has_two_writers() {
            return;
        }
        self.polled.remove(range);
        self.polled.extend(self.open.inside(range));
        self.guarded.insert(range.clone());
        addresses_of(&view.originals, range).for_each(|it| guards::cover(self.ticket, it));
    }

    fn follow(&mut self, Sync { ops, range, .. }: &Sync, mapping: &Mapping) {
        if ops.contains(SyncOps::POSTREAD) {
            self.open.insert(range.clone());
            self.polled.remove(range);
            self.reader = Some(thread::current().id());
            self.doubts.iter_mut().for_each(|doubt| doubt.looks = 0);
            // In coherent memory the first look saw the new bytes, so there need be no second.
            (self.doubts).retain(|doubt| !(mapping.view.coherent && doubt.bytes.overlaps(range)));
        }
        if ops.intersects(SyncOps::PRE) {
            self.open.remove(range);
        }
    }

    fn judge(&mut self, mapping: &Mapping, log: &mut Log) {
        let unseen = &mapping.history.unseen;
        for read in guards::take_reads(self.ticket) {
            let candidates: Vec<_> = match &read.target {
                Target::At(at) => {
                    offsets_at(&mapping.view.originals, at.start as u64..at.end as u64)
                        .flat_map(|bytes| self.guarded.inside(&bytes))
                        .collect()
                }
                _ => self.guarded.iter().cloned().collect(),
            };
            let early: Vec<_> = candidates.iter().flat_map(|it| unseen.inside(it)).collect();
            let polled = early.iter().any(|bytes| self.polled.overlaps(bytes));
            let may_be_second_look = match read.target {
                Target::At(_) => false,
                Target::Somewhere => !polled && early != candidates,
                Target::Perhaps => true,
            };
            if early.is_empty() || may_be_second_look {
                (self.doubts).retain(|doubt| !candidates.iter().any(|it| doubt.bytes.overlaps(it)));
            } else if polled {
                self.doubt(read.site);
            } else {
                let bytes = Some(&early[0]).filter(|_| matches!(read.target, Target::At(_)));
                let bytes = bytes.map_or(String::new(), |bytes| format!(" {bytes:?}"));
                let message = format!(
                    "the CPU read bytes{bytes} that the device wrote, before their POSTREAD"
                );
                mapping.report(Kind::ReadBeforeSync, read.site, message, log);
            }
        }
    }

    fn look_for_spins(&mut self, mapping: &Mapping, log: &mut Log) {
        self.judge(mapping, log);
        let spins = |doubt: &mut Doubt| {
            doubt.looks += u8::from(std::mem::take(&mut doubt.is_fresh));
            doubt.looks == SPIN
        };
        for doubt in self.doubts.extract_if(.., spins) {
            let message = "the CPU keeps reading bytes that the device wrote after their POSTREAD";
            mapping.report(Kind::ReadBeforeSync, doubt.site, message.into(), log);
        }
    }
}
