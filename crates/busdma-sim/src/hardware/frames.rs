//! The pages of the shared file that have held a mapping, and what each held when it was last looked at.

use std::{ops::Range, ptr, sync::Arc};

use busdma::raw::MapId;
use foldhash::HashMap;

use super::{gateway::FRAME, layout::STALE, pieces::Piece, shared_ram::SharedRam};
use crate::ranges::{Ranges, stretches};

const SIZE: usize = FRAME as usize;

/// The bytes of a load that lie in one frame.
#[derive(Clone)]
pub(crate) struct Span {
    /// The frame's physical address.
    pub(crate) frame: u64,
    pub(crate) bytes: Range<usize>,
    /// Where they start in the load.
    pub(crate) offset: usize,
}

impl Span {
    pub(crate) fn all(physical: &[Piece], range: &Range<usize>) -> impl Iterator<Item = Self> {
        let mut offset = range.start;
        std::iter::from_fn(move || {
            let index = physical.partition_point(|it| it.offset + it.len <= offset);
            let piece = physical.get(index).filter(|_| offset < range.end)?;
            let address = piece.address + (offset - piece.offset) as u64;
            let start = (address % FRAME) as usize;
            let len = (range.end.min(piece.offset + piece.len) - offset).min(SIZE - start);
            offset += len;
            Some(Self {
                frame: address - start as u64,
                bytes: start..start + len,
                offset: offset - len,
            })
        })
    }
}

pub(crate) struct Frames {
    ram: Arc<SharedRam>,
    frames: HashMap<u64, Frame>,
}

/// Invariant: only devices and this module write the bytes from `start` on, and those that no tenant
/// has are `STALE` unless a device has written them. So any write of another value shows.
#[derive(Default)]
pub(crate) struct Frame {
    /// Not 0 for the last frame of coherent memory, which the CPU uses up to there.
    pub(crate) start: usize,
    pub(crate) known: Box<[u8]>,
    pub(crate) tenants: Vec<(MapId, Span)>,
    /// The bus address that last led here.
    pub(crate) bus: u64,
    pub(crate) sighted: bool,
    /// The bytes at which accesses have started, since their tenants moved in.
    pub(crate) starts: Ranges,
}

impl Frames {
    pub(crate) fn new(ram: Arc<SharedRam>) -> Self {
        let frames = HashMap::default();
        Self { ram, frames }
    }

    pub(crate) fn addresses(&self) -> Vec<u64> {
        self.frames.keys().copied().collect()
    }

    pub(crate) fn get(&mut self, address: u64) -> Option<&mut Frame> {
        self.frames.get_mut(&address)
    }

    /// For pages that become coherent memory, or cease to be. Another map may still have a part loaded.
    pub(crate) fn forget(&mut self, pages: Range<u64>) {
        pages
            .step_by(SIZE)
            .for_each(|it| _ = self.frames.remove(&it));
    }

    fn pointer(&self, address: u64) -> *mut u8 {
        (self.ram.pointer(address, SIZE)).expect("a mapping lies beyond the shared RAM")
    }

    /// `bus` is the address of the span's first byte. `end` is that of the coherent memory that it lies in.
    pub(crate) fn move_in(&mut self, map: MapId, span: Span, bus: u64, end: Option<u64>) {
        let start = match end {
            None => 0,
            Some(end) if span.frame < end && end < span.frame + FRAME => (end % FRAME) as usize,
            Some(_) => return,
        };
        let pointer = self.pointer(span.frame);

        let frame = self.frames.entry(span.frame).or_insert_with(|| {
            // SAFETY: the frame is mapped, and these bytes are nobody's yet.
            unsafe { pointer.add(start).write_bytes(STALE, SIZE - start) };
            Frame {
                start,
                known: vec![STALE; SIZE].into(),
                ..Frame::default()
            }
        });
        frame.bus = bus - bus % FRAME;
        for bytes in frame.vacant(span.bytes.clone()) {
            frame.starts.remove(&bytes);
        }
        frame.tenants.push((map, span));
    }

    pub(crate) fn move_out(&mut self, map: MapId, address: u64) {
        let Some(frame) = self.frames.get_mut(&address) else {
            return;
        };
        let gone: Vec<_> = frame.tenants.extract_if(.., |it| it.0 == map).collect();
        if frame.start != 0 {
            if frame.tenants.is_empty() {
                self.frames.remove(&address);
            }
            return;
        }
        let vacant = gone.into_iter().flat_map(|it| frame.vacant(it.1.bytes));
        for bytes in Vec::from_iter(vacant) {
            self.store(address, bytes.start, &[STALE; SIZE][bytes]);
        }
    }

    /// A device may be at work on the span, rightly or not, so only what has changed is written.
    pub(crate) fn write(&mut self, span: &Span, new: &[u8]) {
        let Some(frame) = self.frames.get(&span.frame).filter(|it| it.start == 0) else {
            return;
        };
        for changed in stretches(new, &frame.known[span.bytes.clone()]) {
            self.store(span.frame, span.bytes.start + changed.start, &new[changed]);
        }
    }

    fn store(&mut self, address: u64, start: usize, bytes: &[u8]) {
        let pointer = self.pointer(address);
        if let Some(frame) = self.frames.get_mut(&address) {
            frame.known[start..][..bytes.len()].copy_from_slice(bytes);
            // SAFETY: the frame is mapped, and the line above has checked the range.
            unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), pointer.add(start), bytes.len()) };
        }
    }

    /// Brings `known` up to date, and returns the bytes that have changed.
    pub(crate) fn refresh(&mut self, address: u64) -> Vec<Range<usize>> {
        let (Some(pointer), Some(frame)) = (self.ram.pointer(address, SIZE), self.get(address))
        else {
            return Vec::new();
        };
        let (start, mut now) = (frame.start, [0; SIZE]);
        let (known, now) = (&mut frame.known[start..], &mut now[start..]);
        // SAFETY: the frame is mapped. What a device writes meanwhile is only data.
        let read = |to: &mut [u8]| unsafe { pointer.add(start).copy_to(to.as_mut_ptr(), to.len()) };
        read(now);
        if now == known {
            return Vec::new();
        }
        // If the first read has seen a flag that the device sets last, this one sees all that it covers.
        read(now);
        let changes = stretches(now, known);
        known.copy_from_slice(now);
        Vec::from_iter(changes.iter().map(|it| start + it.start..start + it.end))
    }
}

impl Frame {
    /// Cuts `bytes` wherever a tenant's begin or end.
    pub(crate) fn parts(&self, mut bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let edges = self
                .tenants
                .iter()
                .flat_map(|(_, it)| [it.bytes.start, it.bytes.end]);
            let end = edges
                .filter(|&edge| edge > bytes.start)
                .fold(bytes.end, usize::min);
            Some(std::mem::replace(&mut bytes.start, end)..end).filter(|it| !it.is_empty())
        })
    }

    /// Those of `bytes` that no tenant has.
    fn vacant(&self, bytes: Range<usize>) -> Vec<Range<usize>> {
        Ranges::from_iter(self.tenants.iter().map(|it| it.1.bytes.clone())).outside(&bytes)
    }

    /// The maps that hold a byte, and its offset in each one's load.
    pub(crate) fn tenants_at(&self, byte: usize) -> impl Iterator<Item = (MapId, usize)> {
        let holders = self
            .tenants
            .iter()
            .filter(move |(_, it)| it.bytes.contains(&byte));
        holders.map(move |(map, it)| (*map, it.offset + (byte - it.bytes.start)))
    }
}
