//! A map's one allocation.
//!
//! ```text
//! Header, segments                                 every map
//!                 , blocks, copies, runs, Extra    one that may bounce or is behind an IOMMU
//! ```
//!
//! A load in place touches only the end of the header and the segments that follow it. If a load is larger
//! than its map was prepared for, the arrays move to a second allocation.

use alloc::{
    alloc::{alloc, dealloc},
    boxed::Box,
};
use core::{
    alloc::Layout,
    cell::{Cell, UnsafeCell},
    ptr::NonNull,
};

use crate::{
    base::{Direction, Error, Segment},
    counters::Tally,
    plan::{Copy, MappedRun, Plan, Records},
    pool::{Block, Loan},
    support::{Array, try_zeros},
    tag::Tag,
    translation::Mapping,
};

bitflags::bitflags! {
    /// What a map holds. With no flags it is unloaded, and with only `LOADED` its syncs are mere barriers.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub(super) struct State: u8 {
        const LOADED = 1;
        const DEFERRED = 1 << 1;
        /// It has a loan from the pool, and copies.
        const BOUNCED = 1 << 2;
        /// Its syncs maintain the cache.
        const CACHED = 1 << 3;
        /// It has entries in an IOMMU.
        const MAPPED = 1 << 4;
        /// It is bounced, and has had no read sync, so its bounce space holds nothing of the device's.
        const UNREAD = 1 << 5;
        /// Each call goes to an observer, or each load asks the pool for its turn. This never changes.
        const WATCHED = 1 << 6;
    }
}

/// Its cells are changed only by whoever has the map to itself.
#[repr(C)]
pub(super) struct Header {
    /// Where the arrays are, once they have grown.
    grown: UnsafeCell<Box<[Cell<u64>]>>,
    pub(super) tally: Tally,
    pub(super) extra: Option<NonNull<Extra>>,
    pub(super) state: Cell<State>,
    /// That of the latest load.
    pub(super) direction: Cell<Direction>,
    /// Whether the latest load is of memory that no device needs cache maintenance for.
    pub(super) is_coherent_memory: Cell<bool>,
    /// Whether the map came with DMA memory.
    pub(super) is_for_memory: bool,
    /// Of the whole allocation.
    size: u32,
    pub(super) segments: UnsafeCell<Array<Segment>>,
}

#[repr(C)]
pub(super) struct Extra {
    pub(super) records: UnsafeCell<Records>,
    pub(super) loan: Loan,
    pub(super) mapping: UnsafeCell<Mapping>,
}

/// Every part is a whole number of these, so each starts aligned.
const ALIGNMENT: usize = align_of::<Header>();
const _: () = assert!(
    align_of::<Extra>() <= ALIGNMENT
        && (size_of::<Segment>() | size_of::<Block>() | size_of::<Copy>())
            .is_multiple_of(align_of::<Extra>())
);

/// How many segments, blocks, copies and runs a map's arrays hold.
#[derive(Clone, Copy)]
struct Capacity([u32; 4]);

impl Capacity {
    fn bytes(self) -> u64 {
        let [segments, blocks, copies, runs] = self.0.map(u64::from);
        let records = blocks * size_of::<Block>() as u64 + copies * size_of::<Copy>() as u64;
        segments * size_of::<Segment>() as u64 + records + runs * size_of::<MappedRun>() as u64
    }

    /// # Safety
    ///
    /// `cursor` is aligned, and has so many [`bytes`](Self::bytes) that only the arrays use.
    unsafe fn carve(self, cursor: &mut NonNull<u8>) -> (Array<Segment>, Records) {
        // SAFETY: each array takes its share of those bytes, and leaves the cursor aligned.
        unsafe {
            let segments = Array::carve(cursor, self.0[0]);
            let records = Records {
                blocks: Array::carve(cursor, self.0[1]),
                copies: Array::carve(cursor, self.0[2]),
                runs: Array::carve(cursor, self.0[3]),
                ..Records::default()
            };
            (segments, records)
        }
    }
}

/// Makes the storage of a map that has room for so many segments, of which there are a few thousand at most.
///
/// # Safety
///
/// `tag` outlives the result. Once that has been used, its loan is closed before it is freed.
pub(super) unsafe fn allocate(
    tag: &Tag,
    segments: usize,
    is_for_memory: bool,
) -> Result<NonNull<Header>, Error> {
    let (rules, worst) = (tag.rules(), &tag.rules().worst_case);
    // DMA memory seldom bounces, so its map takes room for that only when it does.
    let bounces = usize::from(rules.may_bounce && !is_for_memory);
    let blocks = bounces * segments.min(worst.demand.load);
    let runs = usize::from(rules.is_translated)
        * (1 + usize::from(!is_for_memory) * (worst.pages + 2 * segments));
    let capacity = Capacity([segments, blocks, bounces * worst.copies, runs].map(|it| it as u32));
    let has_extra = rules.may_bounce || rules.is_translated;
    let parts = size_of::<Header>() + usize::from(has_extra) * size_of::<Extra>();
    let size = parts + capacity.bytes() as usize;
    let layout = Layout::from_size_align(size, ALIGNMENT).ok();
    // SAFETY: the layout is not empty.
    let start = layout.and_then(|it| NonNull::new(unsafe { alloc(it) }));
    let header: NonNull<Header> = start.ok_or(Error::OutOfMemory { bytes: size })?.cast();

    let is_watched = rules.takes_turns || tag.bus().is_observed();
    let mut state = State::empty();
    state.set(State::WATCHED, is_watched);
    // SAFETY: `size` has aligned room for each part in turn. The caller keeps the tag, which has the
    // loan's account, and closes the loan.
    unsafe {
        let mut cursor = header.add(1).cast();
        let (segments, records) = capacity.carve(&mut cursor);
        let extra = has_extra.then(|| cursor.cast::<Extra>());
        if let Some(extra) = extra {
            extra.write(Extra {
                records: records.into(),
                loan: Loan::new(tag.account()),
                mapping: Mapping::default().into(),
            });
        }
        header.write(Header {
            grown: UnsafeCell::default(),
            tally: Tally::default(),
            extra,
            state: state.into(),
            direction: Direction::Bidirectional.into(),
            is_coherent_memory: false.into(),
            is_for_memory,
            size: size as u32,
            segments: segments.into(),
        });
    }
    Ok(header)
}

impl Header {
    /// # Safety
    ///
    /// The caller has the map to itself. It is not loaded, and its loan is not waiting.
    pub(super) unsafe fn arrays(&self) -> Plan<'_> {
        // SAFETY: `extra` lies in the same allocation, and the caller says that nothing else uses it.
        let records = (self.extra).map(|it| unsafe { &mut *it.as_ref().records.get() });
        // SAFETY: nor does anything else use these.
        (unsafe { &mut *self.segments.get() }, records)
    }

    /// Empties the arrays, and gives each about four times the room of the largest.
    ///
    /// # Safety
    ///
    /// As for [`arrays`](Self::arrays), and the map has no loan.
    pub(super) unsafe fn grow(&self, max_segments: usize) -> Result<(), Error> {
        // SAFETY: the caller's conditions are this call's.
        let (segments, records) = unsafe { self.arrays() };
        let others = (records.as_ref()).map(|it| it.copies.capacity().max(it.runs.capacity()));
        let count = (segments.capacity().max(others.unwrap_or(0))).saturating_add(4);
        let (count, max) = (count.saturating_mul(4), max_segments.try_into());
        let others = others.map_or(0, |_| count);
        let capacity = Capacity([count.min(max.unwrap_or(count)), others, others, others]);
        let words = capacity.bytes().div_ceil(8).try_into().ok();
        let words = try_zeros(words.filter(|_| count != u32::MAX).unwrap_or(usize::MAX))?;
        // SAFETY: the words are aligned and enough. Only the arrays use them, and those that used the old
        // ones are replaced at once.
        unsafe {
            *self.grown.get() = words;
            let mut cursor = NonNull::from(&mut **self.grown.get()).cast();
            let (new_segments, new_records) = capacity.carve(&mut cursor);
            *segments = new_segments;
            if let Some(records) = records {
                *records = new_records;
            }
        }
        Ok(())
    }
}

/// # Safety
///
/// `header` came from [`allocate`], and nothing uses it again.
pub(super) unsafe fn free(header: NonNull<Header>) {
    // SAFETY: `allocate` has initialised both parts, and has checked this layout.
    unsafe {
        let (extra, size) = (header.as_ref().extra, header.as_ref().size as usize);
        extra.inspect(|it| it.drop_in_place());
        header.drop_in_place();
        let layout = Layout::from_size_align_unchecked(size, ALIGNMENT);
        dealloc(header.as_ptr().cast(), layout);
    }
}
