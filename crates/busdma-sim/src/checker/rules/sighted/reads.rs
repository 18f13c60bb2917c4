//! Whether a device has read bytes that lack their PREWRITE.
//!
//! The bytes that the CPU has changed since their PREWRITE are found before each register write, and a
//! buffer's also at the next register read. A sighting at such bytes makes a *suspect*, and no more than that,
//! because a device may poll or prefetch a descriptor that the driver is still filling. What follows decides:
//!
//! - The bytes get their PREWRITE, and the device reads them again before it goes on: it was polling.
//! - They get it, from a thread that had not told the device to look: the same.
//! - The device writes to the descriptor, or the driver takes the buffer back: it used them.
//! - Nothing more happens: it used them if it had been told to look, or went on to the next descriptor.
//!
//! The length of a read is not known, so only stale bytes in its first descriptor are a finding. Those
//! further on are a warning, unless the mapping turns out to be a ring or a row of slots.

use std::{
    ops::Range,
    thread::{self, ThreadId},
    time::{Duration, Instant},
};

use busdma::raw::SyncOps;

use crate::{
    checker::{log::Log, mapping::Mapping},
    finding::{Kind, Severity},
    hardware::gateway::FRAME,
    ranges::Ranges,
    site::Site,
};

/// An access to a ring is taken to cover one descriptor, whose size is learnt within these limits.
const DESCRIPTOR: Range<usize> = 16..64;
/// How far past a descriptor an access counts as going on from it.
const ONWARDS: usize = 256;

const MOST_SUSPECTS: usize = 256;

pub(crate) struct Reads {
    /// The stale bytes that a PREWRITE of other bytes has left out, as if they were not meant for the device.
    passed_over: Ranges,
    /// Whether some device's accesses are not sighted.
    pub(crate) blind: bool,
    /// Whether the mapping is used in parts, like a ring, and not as one buffer.
    in_parts: bool,
    /// Whether accesses and syncs have shown that. For DMA memory it is only assumed until then.
    parts_seen: bool,
    /// The greatest common divisor of the offsets of all sightings.
    stride: usize,
    suspects: Vec<Suspect>,
}

struct Suspect {
    /// The offset of the sighting, and the bytes that were not fit to be read.
    at: usize,
    bytes: Range<usize>,
    lack: Lack,
    site: Site,
    since: Instant,
    /// Whether the latest register write had gone to this device, and the thread that made it.
    prompted: bool,
    prompter: Option<ThreadId>,
    /// Whether the bytes have had their PREWRITE since, before the driver took them back.
    published: bool,
    taken_back: bool,
    went_on: bool,
    written: bool,
    /// Whether coherent memory seems to have been written there.
    answered: bool,
    /// Whether the mapping had had no PREREAD. A device that polls a descriptor also writes it.
    only_sent: bool,
    sequel: Sequel,
}

/// What the device did first, once the bytes had had their PREWRITE.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sequel {
    Nothing,
    ReadAgain,
    /// It took the next descriptor, so a later read of this one is the next lap of the ring.
    MovedOn,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lack {
    /// The CPU has written the bytes since their PREWRITE.
    Stale,

    /// They have had no PRE sync.
    Unsynced,
    /// They have had only a PREREAD, so the access is likely to be a write.
    OnlyPreread,
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

impl Reads {
    pub(super) fn new(is_memory: bool) -> Self {
        let (passed_over, suspects) = Default::default();
        Self {
            passed_over,
            blind: false,
            in_parts: is_memory,
            parts_seen: false,
            stride: 0,
            suspects,
        }
    }

    /// The rest of the descriptor that a sighting is in.
    pub(super) fn descriptor(&self, at: usize) -> Range<usize> {
        let size = self.stride.clamp(DESCRIPTOR.start, DESCRIPTOR.end);
        at..(at + 1).next_multiple_of(size)
    }

    /// A mapping that turns out to be a ring was not read as far as a buffer would have been.
    fn use_in_parts(&mut self) {
        self.in_parts = true;
        if !std::mem::replace(&mut self.parts_seen, true) {
            let suspects = std::mem::take(&mut self.suspects).into_iter();
            self.suspects = suspects
                .filter(|it| !it.was_polled() && overlap(&it.bytes, &self.descriptor(it.at)))
                .collect();
        }
    }

    fn follow(&mut self, reached: &Range<usize>) {
        let mut suspects = std::mem::take(&mut self.suspects);
        suspects.retain_mut(|it| {
            let beyond = reached.start.checked_sub(self.descriptor(it.at).end);
            it.went_on |= beyond.is_some_and(|by| by < ONWARDS);
            if it.published && it.sequel == Sequel::Nothing {
                if overlap(&it.bytes, reached) {
                    it.sequel = Sequel::ReadAgain;
                } else if beyond.is_some_and(|by| by < DESCRIPTOR.end) {
                    it.sequel = Sequel::MovedOn;
                }
            }
            // A buffer that is read again has been sent again.
            !it.was_polled() || (it.only_sent && !self.in_parts)
        });
        self.suspects = suspects;
    }

    /// The bytes that seem to lack their PREWRITE.
    pub(crate) fn find_stale(&self, mapping: &Mapping) -> Vec<Range<usize>> {
        let (history, whole) = (&mapping.history, mapping.view.whole());
        match history.last_prewrite {
            _ if history.paused || !mapping.view.direction.device_reads() => Vec::new(),
            _ if mapping.view.coherent => mapping.cpu_changes(&whole),
            None if self.blind && !self.in_parts => vec![whole],
            None => Vec::new(),
            Some(_) => (history.readable.iter())
                .flat_map(|synced| mapping.unpublished_changes(synced))
                .collect(),
        }
    }

    /// Whether it is a buffer that waits for the device to read it.
    pub(crate) fn is_in_flight(&self, mapping: &Mapping) -> bool {
        !self.in_parts && (mapping.history.last_sync).is_some_and(|it| it.0 == SyncOps::PREWRITE)
    }

    /// `range` is as far as the access can reach. Returns the part of it that is one descriptor.
    pub(super) fn locate(&mut self, mapping: &Mapping, range: &Range<usize>) -> Range<usize> {
        let at = range.start;
        let starts_piece = (mapping.view.locate(at)).is_some_and(|(segment, skip)| {
            skip == 0 || segment.addr.offset(skip).0.is_multiple_of(FRAME)
        });
        self.stride = gcd(self.stride, at);
        if !starts_piece {
            self.use_in_parts();
        }
        at..self.descriptor(at).end.min(range.end)
    }

    /// During another thread's sync nothing is known to be stale.
    pub(super) fn note_sighting(
        &mut self,
        mapping: &Mapping,
        range: Range<usize>,
        descriptor: Range<usize>,
        prompter: Option<ThreadId>,
        in_sync: bool,
    ) {
        let (history, at, prompted) = (&mapping.history, range.start, prompter.is_some());
        // DMA memory that is only sent, and only from its start, may be a buffer after all.
        let may_be_buffer = prompted && !self.parts_seen && history.last_preread.is_none();
        let furthest = if may_be_buffer || !self.in_parts {
            &range
        } else {
            &descriptor
        };
        let stale = history.stale.inside(furthest).into_iter().next();
        let reached = if self.in_parts { descriptor } else { range };
        self.follow(&reached);

        let has = |synced: &Ranges| !synced.inside(&(at..at + 1)).is_empty();

        let (lack, bytes) = match (has(&history.readable), has(&history.writable), stale) {
            _ if in_sync || !mapping.view.direction.device_reads() => return,
            (true, _, Some(bytes)) if history.last_prewrite.is_some() => (Lack::Stale, bytes),
            (true, ..) => return,
            (false, false, _) => (Lack::Unsynced, reached),
            (false, true, _) if self.in_parts => return,
            (false, true, _) => (Lack::OnlyPreread, reached),
        };
        let known = |it: &Suspect| !it.published && overlap(&it.bytes, &bytes);
        if self.suspects.len() < MOST_SUSPECTS && !self.suspects.iter().any(known) {
            self.suspects.push(Suspect {
                prompted: !self.in_parts
                    || (prompted && self.passed_over.inside(&bytes).is_empty()),
                site: history.last_prewrite.unwrap_or(mapping.loaded_at),
                since: Instant::now(),
                prompter,
                at,
                bytes,
                lack,
                published: false,
                taken_back: false,
                went_on: false,
                written: false,
                answered: false,
                only_sent: history.last_preread.is_none(),
                sequel: Sequel::Nothing,
            });
        }
    }

    /// `ops` are those of the sync that has brought the change to light, if any.
    pub(crate) fn note_written(&mut self, mapping: &Mapping, range: &Range<usize>, ops: SyncOps) {
        for mut suspect in std::mem::take(&mut self.suspects) {
            let is_there = !suspect.published && overlap(range, &self.descriptor(suspect.at));
            // In coherent memory the writer is only a guess, and a poor one by the time of a sync.
            match mapping.view.coherent {
                true => suspect.answered |= is_there && ops.is_empty(),
                false => suspect.written |= is_there,
            }
            // Then the sighting was that of the write, which has been checked as one.
            let was_write = match self.in_parts {
                true => (suspect.at..suspect.at + 4).contains(&range.start),
                false => overlap(range, &suspect.bytes),
            };
            if suspect.lack == Lack::Stale || !was_write {
                self.suspects.push(suspect);
            }
        }
    }

    /// Before a sync of `range`.
    pub(super) fn judge(
        &mut self,
        mapping: &Mapping,
        ops: SyncOps,
        range: &Range<usize>,
        log: &mut Log,
    ) {
        let whole = *range == mapping.view.whole();
        if ops.intersects(SyncOps::PRE) && !whole {
            self.use_in_parts();
        }
        // This is the driver's word that the device has read the buffer.
        let was_read = ops == SyncOps::POSTWRITE && !self.in_parts;
        let unsighted = (self.blind && ops.contains(SyncOps::POSTWRITE) && !self.in_parts)
            .then(|| mapping.history.stale.first());
        let publishes = ops.contains(SyncOps::PREWRITE);
        if publishes {
            self.passed_over = mapping.history.stale.clone();
            self.passed_over.remove(range);
        }
        let mut guilty = Vec::new();
        for mut suspect in std::mem::take(&mut self.suspects) {
            let covered = overlap(&suspect.bytes, range);
            // Another thread's register write may come between this one's write and its sync.
            if publishes && covered && self.in_parts && !suspect.published {
                suspect.prompted &= suspect.prompter == Some(thread::current().id());
            }
            let used = match suspect.lack {
                Lack::OnlyPreread => was_read,
                Lack::Unsynced if !self.in_parts => true,

                _ if suspect.answered && !suspect.published => ops.contains(SyncOps::POSTREAD),
                _ => suspect.written && (suspect.prompted || ops.intersects(SyncOps::POST)),
            };
            suspect.taken_back |= was_read && suspect.sequel == Sequel::Nothing;
            suspect.published |= publishes && covered && !suspect.taken_back;
            if used {
                guilty.push(suspect);
            } else if suspect.lack != Lack::OnlyPreread && (suspect.prompted || !suspect.published)
            {
                self.suspects.push(suspect);
            }
        }
        guilty
            .iter()
            .for_each(|it| it.report(mapping, self.parts_seen, log));
        if let Some(bytes) = unsighted.flatten() {
            let message = format!(
                "the device was started while bytes {bytes:?} had had no PREWRITE since the CPU wrote them"
            );
            let site = mapping.history.last_prewrite.unwrap_or(mapping.loaded_at);
            mapping.report(Kind::MissingPrewrite, site, message, log);
        }
    }

    /// Decides the suspects that are at least as old as `patience`, as if nothing more would happen.
    pub(crate) fn settle(&mut self, mapping: &Mapping, patience: Duration, log: &mut Log) {
        let guilty: Vec<_> = (self.suspects.extract_if(.., |it| {
            let used = match it.lack {
                Lack::Stale => it.prompted || it.went_on || it.written,

                Lack::Unsynced => true,
                Lack::OnlyPreread => false,
            };
            used && it.since.elapsed() >= patience
        }))
        .collect();
        guilty
            .iter()
            .for_each(|it| it.report(mapping, self.parts_seen, log));
    }
}

impl Suspect {
    fn was_polled(&self) -> bool {
        self.sequel == Sequel::ReadAgain && !(self.written || self.taken_back)
    }

    fn report(&self, mapping: &Mapping, is_ring: bool, log: &mut Log) {
        let Suspect { at, bytes, .. } = self;
        let is_late = self.published && self.sequel != Sequel::ReadAgain;
        let message = match (self.lack, is_late) {
            (Lack::Stale, false) => {
                format!(
                    "the device read bytes {bytes:?}, which the CPU wrote after the last PREWRITE"
                )
            }
            (_, true) => {
                format!("the device read from byte {at} before its PREWRITE, and not again")
            }
            (_, false) => format!("the device read from byte {at}, which had no PREWRITE"),
        };
        // The size of a ring's descriptors is a guess, so bytes that did get their PREWRITE may be the next one's.
        let is_in_descriptor = is_ring && (!self.published || self.written);
        if bytes.start < at + DESCRIPTOR.start || is_in_descriptor {
            return mapping.report(Kind::MissingPrewrite, self.site, message, log);
        }
        log.add(Severity::Warning, Kind::MissingPrewrite, self.site, || {
            let message = format!("the CPU wrote bytes {bytes:?} after the last PREWRITE, and the device, which read from byte {at}, may have gone so far");
            mapping.account(Kind::MissingPrewrite, message)
        });
    }
}
