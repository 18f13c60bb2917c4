//! Putting a case to the real engine, on a machine that is all addresses and no memory.

use std::{
    collections::BTreeMap,
    ptr::{self, NonNull},
};

use busdma::{
    Bus, BusAddr, Direction, Error, PhysAddr, Segment, Tag,
    port::{CacheOp, MemoryRequest, Platform, Region, Run},
    raw::RawMap,
    source::{Chain, Fragment},
};
use parking_lot::{Mutex, RawMutex, lock_api::RawMutex as _};

use super::case::{Case, PAGE};

pub(super) struct Answer {
    pub(super) error: Option<Error>,
    /// Each with whether it is bounced.
    pub(super) segments: Vec<(Segment, bool)>,
    /// If there were too many, those that the case gets with no limit on their number.
    pub(super) unlimited: Vec<(Segment, bool)>,
}

struct Addresses {
    /// By virtual page number. A hole follows each chunk.
    pages: Vec<Option<u64>>,
    /// The first and last address of what bounce space must stay clear of.
    taken: Mutex<BTreeMap<u64, u64>>,
    lock: RawMutex,
}

// SAFETY: its maps are only loaded and unloaded. Those touch no memory, and no device exists.
unsafe impl Platform for Addresses {
    fn page_size(&self) -> usize {
        PAGE as usize
    }

    fn translate(&self, address: *const u8, _len: usize) -> Option<Run> {
        let (page, offset) = (
            address.addr() / PAGE as usize,
            address.addr() % PAGE as usize,
        );
        Run::new(
            PhysAddr((*self.pages.get(page)?)?).offset(offset),
            PAGE as usize - offset,
        )
    }

    fn allocate(&self, request: &MemoryRequest<'_>) -> Result<Region, Error> {
        let (mut taken, bytes) = (self.taken.lock(), request.size());
        let find = |lowest: u64| {
            let starts = [Some(0)]
                .into_iter()
                .chain(taken.values().map(|last| last.checked_add(1)));
            let ends = taken
                .keys()
                .map(|first| first.checked_sub(1))
                .chain([Some(u64::MAX)]);
            starts.zip(ends).find_map(|(first, last)| {
                request.place(PhysAddr(first?.max(lowest))..=PhysAddr(last?))
            })
        };
        // A PC keeps its first megabyte for other things, so that is the last resort.
        let start = find(1 << 20)
            .or_else(|| find(0))
            .ok_or(Error::OutOfMemory { bytes })?;
        taken.insert(start.0, start.offset(bytes - 1).0);
        // Memory that is clear already is not touched by a load.
        Ok(Region::new(NonNull::dangling(), start, bytes).zeroed())
    }

    unsafe fn free(&self, _region: Region) {}

    unsafe fn maintain(&self, _op: CacheOp, _run: Run) {}

    fn lock(&self) -> usize {
        self.lock.lock();
        0
    }

    unsafe fn unlock(&self, _saved: usize) {
        // SAFETY: the caller holds it.
        unsafe { self.lock.unlock() }
    }
}

/// An error is a tag that cannot exist.
pub(super) fn load(case: &Case) -> Result<Answer, String> {
    let (error, segments) = match try_load(case, true)? {
        Ok(segments) => (None, segments),
        Err(error) => (Some(error), Vec::new()),
    };
    let unlimited = match error {
        Some(Error::TooManySegments { .. }) => try_load(case, false)?.unwrap_or_default(),
        _ => Vec::new(),
    };
    Ok(Answer {
        error,
        segments,
        unlimited,
    })
}

type Loaded = Result<Vec<(Segment, bool)>, Error>;

fn try_load(case: &Case, limits_segments: bool) -> Result<Loaded, String> {
    let (mut pages, mut fragments) = (vec![None], Vec::new());
    for chunk in &case.chunks {
        let address = pages.len() * PAGE as usize + chunk.offset as usize;
        fragments.push(Fragment::new(
            ptr::without_provenance(address),
            chunk.len as usize,
        ));
        pages.extend(chunk.pages.iter().copied().map(Some).chain([None]));
    }
    let taken = Mutex::new(
        pages
            .iter()
            .flatten()
            .map(|&page| (page, page + (PAGE - 1)))
            .collect(),
    );
    let bus = Bus::builder(Addresses {
        pages,
        taken,
        lock: RawMutex::INIT,
    });
    let mut tag = bus.build().map_err(|error| error.to_string())?;

    let size = |limit| usize::try_from(limit).unwrap_or(usize::MAX);
    for (index, limits) in case.tags.iter().enumerate() {
        tag = Tag::builder(&tag)
            .alignment(limits.alignment)
            .boundary(limits.boundary)
            .window(
                BusAddr(limits.lowaddr),
                BusAddr(limits.highaddr.max(limits.lowaddr)),
            )
            .max_size(size(limits.maxsize))
            .max_segments(if limits_segments {
                size(limits.nsegments)
            } else {
                0
            })
            .max_segment_size(size(limits.maxsegsz))
            .build()
            .map_err(|error| {
                format!(
                    "tags[{index}].{}",
                    error.to_string().replace("max_segment_size", "maxsegsz")
                )
            })?;
    }
    Ok(segments(&tag, fragments))
}

fn segments(tag: &Tag, fragments: Vec<Fragment>) -> Loaded {
    let map = RawMap::new(tag)?;
    // SAFETY: the map is this function's own, and is never synced or shown to a device.
    let loaded = unsafe { map.load(Chain(fragments), Direction::ToDevice) }?;
    let (mut bounces, mut offset) = (map.bounces().peekable(), 0);
    let marked = loaded.iter().map(|&segment| {
        while bounces.next_if(|it| it.offset + it.len <= offset).is_some() {}
        let bounced = bounces.peek().is_some_and(|it| it.offset <= offset);
        offset += segment.len;
        (segment, bounced)
    });
    let marked = marked.collect();
    drop(bounces);
    // SAFETY: as above.
    unsafe { map.unload() };
    Ok(marked)
}
