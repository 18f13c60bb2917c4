//! `missing-barrier`, for the CPU's reads of DMA memory in an instrumented program.
//!
//! A read *hits* if the device has changed its bytes since the CPU last met them, and otherwise *misses*.
//! An instruction *polls* if it has missed at the very place where the next hit came. The mistake is a hit
//! that follows a poll's hit with no barrier between, by an instruction that depends on that poll: one that
//! does not follow its misses too, and does not poll itself. A mark that moves along a ring speaks only for
//! the bytes near it, and one that stays in place, such as an index, for any.
//!
//! A command's result may also be unchanged once and changed the next time. So unless an instruction walks
//! along a ring, its miss counts only until the CPU writes there, or has a hit elsewhere in that memory.

use std::{cell::RefCell, collections::BTreeMap, mem, ops::Range, ptr};

use parking_lot::Mutex;

use crate::{
    checker::{log::Log, mapping::Mapping, rules::rule::Rule},
    cpu::{self, Hush},
    finding::Kind,
    hardware::{event::Event, pieces::Piece},
    site::Site,
    stack::Stack,
};

/// How far from its mark a descriptor's fields may lie.
const NEAR: usize = 64;

/// A ring's first address, and that of an instruction which reads it.
type ReaderId = (usize, usize);

/// A reader, what it read last, and whether that was a hit.
type Read = (ReaderId, Range<usize>, bool);

/// By their first addresses.
static RINGS: Mutex<BTreeMap<usize, Ring>> = Mutex::new(BTreeMap::new());
static PAIRS: Mutex<BTreeMap<[ReaderId; 2], Pair>> = Mutex::new(BTreeMap::new());

thread_local! {
    /// The count of this thread's barriers, and its reads since the last.
    static RECENT: RefCell<(u64, Vec<Read>)> = RefCell::default();
}

/// The addresses of a ring.
pub(crate) struct ReadOrder(Range<usize>);

#[derive(Default)]
struct Ring {
    /// The bytes as the CPU last met them, but for its latest write, which is told of before it is made.
    met: Vec<u8>,
    written: Range<usize>,
    readers: BTreeMap<usize, Reader>,
}

#[derive(Default)]
struct Reader {
    site: Option<Site>,
    polls: bool,
    misses: u64,
    /// Where it ran last, whether it missed there, and whether it has ever run elsewhere.
    at: usize,
    is_waiting: bool,
    moves: bool,
    /// Whether it has ever gone on to a place nearby.
    walks: bool,
}

/// How one reader has followed another.
#[derive(Default)]
struct Pair {
    after_misses: u64,
    /// The bytes of the two, the first time that both hit.
    hits: Option<[Range<usize>; 2]>,
}

impl ReadOrder {
    pub(crate) fn new(mapping: &Mapping) -> Option<Self> {
        let [Piece { address, len, .. }] = mapping.view.originals[..] else {
            return None;
        };
        let (_hush, start, mut ring) = (Hush::new(), address as usize, Ring::default());
        ring.met.resize(len, 0);
        ring.meet(start, 0..len);
        RINGS.lock().insert(start, ring);
        cpu::watch(&(start..start + len), true);
        Some(Self(start..start + len))
    }
}

impl Drop for ReadOrder {
    fn drop(&mut self) {
        let (_hush, mut rings) = (Hush::new(), RINGS.lock());
        rings.remove(&self.0.start);
        (PAIRS.lock()).retain(|[a, b], _| a.0 != self.0.start && b.0 != self.0.start);
        cpu::watch(&self.0, false);
    }
}

impl Rule for ReadOrder {
    fn on(&mut self, event: Event<'_>, mapping: &Mapping, log: &mut Log) {
        let (_hush, mut rings, own) = (Hush::new(), RINGS.lock(), self.0.start);
        if let Some(ring) = rings.get_mut(&own) {
            ring.meet(own, 0..0);
        }
        let (Event::Ending, pairs) = (event, PAIRS.lock()) else {
            return;
        };
        let reader = |(ring, code): ReaderId| rings.get(&ring)?.readers.get(&code);
        for (&[a, b], pair) in pairs.iter().filter(|([a, b], _)| a.0 == own || b.0 == own) {
            if let (Some(first), Some(second)) = (reader(a), reader(b))
                && let (Some([mark, field]), Some(poll), Some(site)) = (&pair.hits, first.site, second.site)
                // A write may land between the report of a read and the read, which then seems to miss.
                && (first.polls && !second.polls && 2 * pair.after_misses < first.misses.max(1))
                && (!first.moves || (a.0 + mark.start).abs_diff(b.0 + field.start) < NEAR)
            {
                let whose = if a.0 == b.0 {
                    ""
                } else {
                    " of another mapping"
                };
                let message = format!(
                    "the CPU could read bytes {field:?} before the mark in bytes {mark:?}{whose}, which it polled at {poll}: no barrier lies between the two"
                );
                mapping.report(Kind::MissingBarrier, site, message, log);
            }
        }
    }
}

/// The instruction before `code` is about to read or write `addresses`.
pub(crate) fn note_access(addresses: &Range<usize>, writes: bool, code: usize) {
    let mut rings = RINGS.lock();
    let below = rings.range_mut(..=addresses.start).next_back();
    let Some((&start, ring)) = below.filter(|(start, it)| addresses.end - *start <= it.met.len())
    else {
        return;
    };
    let bytes = addresses.start - start..addresses.end - start;
    let _ = RECENT.try_with(|recent| {
        let (barriers, recent) = &mut *recent.borrow_mut();
        if mem::replace(barriers, cpu::barriers()) != *barriers {
            recent.clear();
        }
        match writes {
            true => ring.write(start, bytes, recent),
            false => ring.read((start, code), bytes, recent),
        }
    });
}

impl Ring {
    /// Takes in the latest write and then `bytes`, and says whether those had changed.
    fn meet(&mut self, start: usize, bytes: Range<usize>) -> bool {
        let [_, has_changed] = [mem::take(&mut self.written), bytes].map(|bytes| {
            bytes.fold(false, |has_changed, at| {
                // SAFETY: a ring is loaded while it is listed. It is shared with the device by design.
                let now = unsafe { ptr::with_exposed_provenance::<u8>(start + at).read_volatile() };
                has_changed | (mem::replace(&mut self.met[at], now) != now)
            })
        });
        has_changed
    }

    fn write(&mut self, start: usize, bytes: Range<usize>, recent: &[Read]) {
        self.meet(start, 0..0);
        // A read that a write of the same bytes follows at once was an update, and no poll.
        for ((_, code), ..) in recent
            .iter()
            .filter(|it| it.0.0 == start && bytes.contains(&it.1.start))
        {
            self.readers.entry(*code).or_default().is_waiting = false;
        }
        for reader in self.readers.values_mut() {
            reader.is_waiting &= reader.walks || !bytes.contains(&reader.at);
        }
        self.written = bytes;
    }

    fn read(&mut self, id: ReaderId, bytes: Range<usize>, recent: &mut Vec<Read>) {
        let (hits, mut pairs, mut is_first) = (self.meet(id.0, bytes.clone()), PAIRS.lock(), true);
        recent.retain(|it| it.0 != id);
        for (earlier, mark, has_hit) in recent.iter() {
            let (pair, is_own) = (pairs.entry([*earlier, id]).or_default(), earlier.0 == id.0);
            pair.after_misses += u64::from(!has_hit);
            // One word that holds the mark again is no older than the mark was.
            let rereads =
                is_own && bytes.len() <= 8 && mark.start < bytes.end && bytes.start < mark.end;
            if hits && *has_hit && !rereads {
                pair.hits.get_or_insert([mark.clone(), bytes.clone()]);
            }
            is_first &= !(*has_hit && is_own && mark.start.abs_diff(bytes.start) < NEAR);
        }
        // A compiler may test the first mark with one instruction, and the later ones with another.
        let mut polls = false;
        for reader in self.readers.values_mut().filter(|it| hits && it.is_waiting) {
            if is_first && reader.at == bytes.start {
                (reader.polls, polls) = (true, true);
            }
            reader.is_waiting = reader.walks;
        }
        let reader = self.readers.entry(id.1).or_default();
        let step = reader.site.map_or(0, |_| reader.at.abs_diff(bytes.start));
        reader.moves |= step != 0;
        reader.walks |= (1..=NEAR).contains(&step);
        (reader.site).get_or_insert_with(|| Site::within(Stack::current(id.1)));
        (reader.at, reader.is_waiting) = (bytes.start, !hits);
        reader.polls |= polls;
        reader.misses += u64::from(!hits);
        recent.push((id, bytes, hits));
    }
}
