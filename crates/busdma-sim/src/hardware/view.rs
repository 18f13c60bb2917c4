//! One load, as devices see it. Offsets count from its start.
//!
//! Devices work on coherent memory and on bounce space themselves. Of a buffer that stays in place they
//! have a copy, which only a sync reconciles, so a missing sync gives stale bytes on every machine.

use std::{ops::Range, sync::Arc};

use busdma::{
    Direction, Segment,
    raw::{MapId, RawMap},
};
use parking_lot::Mutex;

use super::{
    frames::{Frames, Span},
    layout::STALE,
    memory::Memory,
    pieces::{Piece, extend, gather, scatter},
};
use crate::ranges::{Ranges, stretches};

const WORD: usize = 8;

/// Invariant: the memory in `targets` and `originals` is allocated, because the map is loaded. If the
/// driver is seen to have freed it, both are emptied.
pub(crate) struct View {
    pub(crate) segments: Vec<Segment>,
    /// What the load said that the device would do, and what an IOMMU lets it do.
    pub(crate) direction: Direction,
    permitted: Direction,
    /// The memory behind the segments: by physical address, and by the process's.
    pub(crate) physical: Vec<Piece>,
    targets: Vec<Piece>,
    /// The caller's own bytes, which differ from `targets` where they are bounced.
    pub(crate) originals: Vec<Piece>,
    /// Whether each side sees the other's writes at once.
    pub(crate) coherent: bool,
    /// The bytes that devices reach in `targets`. They find the others in `copy`.
    pub(crate) direct: Ranges,
    copy: Vec<u8>,
    /// The bytes of `copy` that hold anything, and those that a device has written since the CPU's were
    /// last brought up to date.
    defined: Ranges,
    written: Ranges,
    /// What devices saw at the last barrier, if that is kept; and the words in which they still see that,
    /// as a CPU that reorders its writes may have it.
    ordered: Option<Vec<u8>>,
    pub(crate) withheld: Ranges,
    /// The file through which devices in another process see the same.
    frames: Option<Arc<Mutex<Frames>>>,
}

impl View {
    /// Follows each segment as a device would: by bus address, and not by what the load was given.
    /// `None` if one is not memory, such as another device's registers.
    pub(crate) fn new(map: &RawMap, memory: &Memory) -> Option<Self> {
        let (mut physical, mut targets, mut originals) = (Vec::new(), Vec::new(), Vec::new());
        let (mut coherent, mut permitted, mut offset) = (true, Direction::Bidirectional, 0);
        let (mut bounces, mut direct) = (map.bounces().peekable(), Ranges::default());
        for segment in map.segments() {
            let (mut address, end) = (segment.addr.0, offset + segment.len);
            while offset < end {
                let (run, direction) = memory.route(address)?;
                let (start, most) = (run.start.0, run.len.get());
                permitted = direction;
                let backing = memory.backing(start)?;
                while bounces.next_if(|it| it.offset + it.len <= offset).is_some() {}
                let (original, rest) = match bounces.peek() {
                    Some(it) if it.offset > offset => (backing.host, it.offset - offset),
                    Some(it) => (
                        it.original.expose_provenance() + (offset - it.offset),
                        it.offset + it.len - offset,
                    ),
                    None => (backing.host, usize::MAX),
                };
                let len = (end - offset).min(most).min(backing.len).min(rest);
                extend(&mut physical, start, len);
                extend(&mut targets, backing.host as u64, len);
                extend(&mut originals, original as u64, len);
                if original != backing.host {
                    direct.insert(offset..offset + len);
                }
                coherent &= backing.coherent && original == backing.host;
                (address, offset) = (address + len as u64, offset + len);
            }
        }
        if coherent {
            direct.insert(0..offset);
        }
        let copied = direct.outside(&(0..offset)).pop().unwrap_or(0..0).end;
        Some(Self {
            segments: map.segments().to_vec(),
            direction: map.direction(),
            permitted,
            physical,
            targets,
            originals,
            coherent,
            direct,
            copy: vec![0; copied],
            defined: Ranges::default(),
            written: Ranges::default(),
            ordered: None,
            withheld: Ranges::default(),
            frames: None,
        })
    }

    pub(crate) fn whole(&self) -> Range<usize> {
        0..self.physical.last().map_or(0, |it| it.offset + it.len)
    }

    pub(crate) fn permits(&self, writes: bool) -> bool {
        match writes {
            true => self.permitted.device_writes(),
            false => self.permitted.device_reads(),
        }
    }

    /// The segment that holds a byte, and how far into it that lies.
    pub(crate) fn locate(&self, mut offset: usize) -> Option<(&Segment, usize)> {
        for segment in &self.segments {
            match offset.checked_sub(segment.len) {
                Some(rest) => offset = rest,
                None => return Some((segment, offset)),
            }
        }
        None
    }

    pub(crate) fn bus_address(&self, offset: usize) -> u64 {
        (self.locate(offset)).map_or(0, |(segment, skip)| segment.addr.offset(skip).0)
    }

    /// A device reads.
    pub(crate) fn read(&self, offset: usize, bytes: &mut [u8]) {
        let range = offset..offset + bytes.len();
        let within = |part: &Range<usize>| part.start - offset..part.end - offset;
        bytes.fill(STALE);
        for part in self.defined.inside(&range) {
            bytes[within(&part)].copy_from_slice(&self.copy[part]);
        }
        for part in self.direct.inside(&range) {
            // SAFETY: the invariant. These bytes are shared with the device by design.
            unsafe { gather(&self.targets, part.start, &mut bytes[within(&part)]) };
        }
        if let Some(ordered) = &self.ordered {
            for part in self.withheld.inside(&range) {
                bytes[within(&part)].copy_from_slice(&ordered[part]);
            }
        }
    }

    /// A device writes.
    pub(crate) fn write(&mut self, offset: usize, bytes: &[u8]) {
        let range = offset..offset + bytes.len();
        let within = |part: &Range<usize>| &bytes[part.start - offset..part.end - offset];
        for part in self.direct.inside(&range) {
            // SAFETY: the invariant. These bytes are shared with the device by design.
            unsafe { scatter(&self.targets, part.start, within(&part)) };
        }
        for part in self.direct.outside(&range) {
            self.copy[part.clone()].copy_from_slice(within(&part));
            self.defined.insert(part.clone());
            self.written.insert(part);
        }
        self.order(offset, bytes);
    }

    /// A device has met these bytes, and so cannot find older ones.
    pub(crate) fn order(&mut self, offset: usize, bytes: &[u8]) {
        if let Some(ordered) = &mut self.ordered {
            ordered[offset..][..bytes.len()].copy_from_slice(bytes);
        }
    }

    /// Withholds each aligned word that has changed since the last barrier. One store may have written all of it.
    pub(crate) fn begin_barrier(&mut self) {
        let Some(ordered) = &self.ordered else { return };
        let mut now = vec![0; ordered.len()];
        self.read(0, &mut now);
        for changed in stretches(&now, ordered) {
            self.withheld.insert(self.whole_words(changed));
        }
    }

    /// The words that are withheld from an access to `range`.
    pub(crate) fn withheld_words(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let parts = self.withheld.inside(range).into_iter();
        let whole = parts.map(|it| self.whole_words(it));
        let starts = whole.flat_map(|it| it.step_by(WORD));
        starts.map(|it| self.whole_words(it..it + 1)).collect()
    }

    fn whole_words(&self, Range { start, end }: Range<usize>) -> Range<usize> {
        let skew = self.bus_address(0) as usize % WORD;
        let end = (end + skew).next_multiple_of(WORD) - skew;
        start.saturating_sub((start + skew) % WORD)..end.min(self.whole().end)
    }

    pub(crate) fn end_barrier(&mut self) {
        let mut now = self
            .ordered
            .take()
            .unwrap_or_else(|| vec![0; self.whole().end]);
        self.withheld = Ranges::default();
        self.read(0, &mut now);
        // Before their first sync, cached bytes are nothing that a device could be polling.
        self.ordered =
            (self.coherent || self.defined.outside(&self.whole()).is_empty()).then_some(now);
    }

    /// Shows devices what the CPU has, except where they have news of their own.
    pub(crate) fn publish(&mut self, range: &Range<usize>) {
        for part in self.written.outside(range) {
            for part in self.direct.outside(&part) {
                // SAFETY: the invariant, and the sync's caller keeps other threads from writing.
                unsafe { gather(&self.targets, part.start, &mut self.copy[part.clone()]) };
                self.defined.insert(part);
            }
            self.export(&part);
        }
    }

    /// Shows the CPU what devices have written.
    pub(crate) fn fetch(&mut self, range: &Range<usize>) {
        for part in self.written.inside(range) {
            // SAFETY: the invariant, and a POSTREAD's caller lets these bytes be written.
            unsafe { scatter(&self.targets, part.start, &self.copy[part]) };
        }
        self.forget_writes(range);
    }

    /// Lets the CPU's bytes go over what devices have written.
    pub(crate) fn forget_writes(&mut self, range: &Range<usize>) {
        self.written.remove(range);
    }

    /// Shows devices the caller's bytes, as a PREWRITE would have.
    pub(crate) fn make_up_prewrite(&mut self, range: &Range<usize>) {
        for part in self.direct.inside(range).iter().filter(|_| !self.coherent) {
            let mut bytes = vec![0; part.len()];
            // SAFETY: the invariant. The driver has lent these bytes to the device.
            unsafe {
                gather(&self.originals, part.start, &mut bytes);
                scatter(&self.targets, part.start, &bytes);
            }
        }
        self.publish(range);
    }

    /// Shows the caller what devices have written, as a POSTREAD would.
    pub(crate) fn make_up_postread(&mut self, range: &Range<usize>) {
        let mut bytes = vec![0; range.len()];
        self.read(range.start, &mut bytes);
        // SAFETY: the invariant. The driver has lent these bytes to the device to write.
        unsafe { scatter(&self.originals, range.start, &bytes) };
        self.forget_writes(range);
    }

    /// From now on, the caller's memory is left alone.
    pub(crate) fn disconnect(&mut self) {
        (self.originals, self.targets) = (Vec::new(), Vec::new());
    }

    pub(crate) fn is_disconnected(&self) -> bool {
        self.originals.is_empty() && !self.physical.is_empty()
    }

    pub(crate) fn spans(&self, range: &Range<usize>) -> Vec<Span> {
        Span::all(&self.physical, range).collect()
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.frames.is_some()
    }

    /// Gives the load its place in the file.
    pub(crate) fn share(&mut self, memory: &Memory, map: MapId) {
        self.frames = memory.shared_frames.clone();
        let Some(frames) = &self.frames else { return };
        for span in self.spans(&self.whole()) {
            let (bus, end) = (
                self.bus_address(span.offset),
                memory.end_of_coherent(span.frame),
            );
            frames.lock().move_in(map, span, bus, end);
        }
    }

    pub(crate) fn unshare(&mut self, map: MapId) {
        if let Some(frames) = self.frames.take() {
            for span in self.spans(&self.whole()) {
                frames.lock().move_out(map, span.frame);
            }
        }
    }

    /// Brings the file up to date. Coherent memory lies there itself.
    pub(crate) fn export(&self, range: &Range<usize>) {
        if let Some(frames) = self.frames.as_ref().filter(|_| !self.coherent) {
            for span in self.spans(range) {
                let mut bytes = vec![0; span.bytes.len()];
                self.read(span.offset, &mut bytes);
                frames.lock().write(&span, &bytes);
            }
        }
    }
}
