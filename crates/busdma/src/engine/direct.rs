//! Planning a load in place and in bounce space.

use super::{packer::Packer, walk::Walk};
use crate::{
    Error, Tag,
    observe::{Cause, Decision, Observer},
    pool::{Block, COPIES_PER_PAGE, Copy},
    raw::RawMap,
    source::Fragment,
    support::{at_most, shape::align_up},
};

/// How much to bounce. Each level may save segments over the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Extent {
    /// Only the bytes that cannot stay.
    Least,
    /// Also the rest of a fragment that starts misaligned or shares a cache line.
    Fragments,
    /// Every byte, with fragments kept apart.
    Everything,
    /// Every byte, back to back.
    Coalesced,
}

/// One walk over a source. Without a block it only measures.
pub(super) struct Pass<'a> {
    tag: &'a Tag,
    pub(super) packer: Packer<'a>,
    extent: Extent,
    /// Whether cache lines that are shared with other data must be bounced.
    guard_lines: bool,
    block: Option<Block>,
    /// The bus address of the block.
    base: u64,
    /// The bytes of the block that are used or skipped.
    cursor: u64,
    /// Whether the next bounced bytes may join the last ones' segment.
    may_join: bool,
    last_copy: Option<Copy>,
    pub(super) copies: usize,
    pub(super) bounced_bytes: usize,
    /// Why [`Extent::Fragments`] would bounce more than this pass did, if it would.
    pub(super) ragged: Option<Cause>,
}

impl<'a> Pass<'a> {
    pub(super) fn new(
        map: &'a RawMap,
        extent: Extent,
        guard_lines: bool,
        observer: Option<&'a dyn Observer>,
    ) -> Self {
        let tag = map.tag();
        Self {
            tag,
            packer: Packer::new(tag.limits(), &map.inner().segments, observer),
            extent,
            guard_lines,
            block: None,
            base: 0,
            cursor: 0,
            may_join: false,
            last_copy: None,
            copies: 0,
            bounced_bytes: 0,
            ragged: None,
        }
    }

    /// Lays bounced bytes out in `block`, which the device finds at `base`.
    pub(super) fn in_block(mut self, block: Block, base: u64) -> Self {
        (self.block, self.base) = (Some(block), base);
        self
    }

    /// The bounce pages that this layout takes.
    pub(super) fn pages(&self) -> usize {
        let for_bytes = self.cursor.div_ceil(self.tag.bus().page_size() as u64);
        at_most(usize::MAX, for_bytes).max(self.copies.div_ceil(COPIES_PER_PAGE))
    }

    pub(super) fn run(&mut self, source: &mut dyn Walk) -> Result<(), Error> {
        let page_size = self.tag.bus().page_size() as u64;
        let mut previous_end = None;
        let mut previous_is_pagelike = false;
        source.walk(&mut |fragment| {
            // Bouncing does not merge small pieces, or a chain that works on this machine would
            // have too many segments on one that needs no bouncing.
            let adjacent = previous_end == Some(fragment.address());
            self.may_join = self.extent == Extent::Coalesced || adjacent || previous_is_pagelike;
            let end = fragment.address().wrapping_add(fragment.len() as u64);
            previous_is_pagelike = end & (page_size - 1) == 0 || fragment.len() as u64 >= page_size;
            previous_end = Some(end);
            // Neighbours may be different allocations, which one copy must not span.
            self.last_copy = None;
            self.add_fragment(fragment)
        })?;
        self.packer.check_count()
    }

    fn add_fragment(&mut self, mut fragment: Fragment) -> Result<(), Error> {
        let (limits, bus) = (self.tag.limits(), self.tag.bus());
        match self.extent {
            Extent::Coalesced => return self.bounce(fragment, Cause::SegmentCount),
            Extent::Everything => {
                return self.bounce(fragment, self.ragged.unwrap_or(Cause::Alignment));
            }
            Extent::Least | Extent::Fragments => {}
        }
        if !(self.guard_lines && fragment.shares_a_line(bus.cache_line())) {
            return self.add_body(fragment);
        }
        self.ragged = Some(Cause::CacheLine);
        let misaligned = fragment.address() & limits.alignment_mask != 0;
        if self.extent == Extent::Fragments || (misaligned && limits.keep_page_offset) {
            return self.bounce(fragment, Cause::CacheLine);
        }
        let granule = match limits.keep_page_offset {
            true => bus.page_size(),
            false => bus.cache_line(),
        };
        let within_granule = |address: usize| match address & (bus.cache_line() - 1) {
            0 => 0,
            _ => address & (granule - 1),
        };
        let start = fragment.address() as usize;
        let head = within_granule(start.wrapping_neg());
        let tail = within_granule(start.wrapping_add(fragment.len()));
        self.bounce(fragment.split_off_front(head), Cause::CacheLine)?;
        self.add_body(fragment.split_off_front(fragment.len().saturating_sub(tail)))?;
        self.bounce(fragment, Cause::CacheLine)
    }

    /// Adds bytes that can stay in place, as far as the device's reach and alignment allow.
    fn add_body(&mut self, mut rest: Fragment) -> Result<(), Error> {
        let limits = self.tag.limits();
        let bounce_if_misaligned = self.extent == Extent::Fragments || limits.keep_page_offset;
        while !rest.is_empty() {
            let (start, len) = rest.first_run(self.tag.platform())?;
            let mut address = start.0.wrapping_add(limits.bus_offset);
            // A run may start below the bus, and go on at its address 0.
            let len = at_most(len - 1, !address) + 1;
            let stop_at = rest.len() - len;
            while rest.len() > stop_at {
                let verdict = self.tag.judge(address);
                let mut len = at_most(rest.len() - stop_at - 1, verdict.last - address) + 1;
                let joins = self.packer.continues(address, false);
                if !joins && address & limits.alignment_mask != 0 {
                    self.ragged = self.ragged.or(Some(Cause::Alignment));
                    if bounce_if_misaligned {
                        return self.bounce(rest, Cause::Alignment);
                    }
                }
                let cause = match verdict.excluded_by {
                    Some(tag) => Some(Cause::Window(tag)),
                    None => match self.packer.push(address, len, false, joins)? {
                        0 => {
                            len = at_most(len - 1, !address & limits.alignment_mask) + 1;
                            Some(Cause::Alignment)
                        }
                        taken => {
                            len = taken;
                            None
                        }
                    },
                };
                let piece = rest.split_off_front(len);
                cause.map_or(Ok(()), |cause| self.bounce(piece, cause))?;
                address = address.wrapping_add(len as u64);
            }
        }
        Ok(())
    }

    fn bounce(&mut self, mut rest: Fragment, cause: Cause) -> Result<(), Error> {
        if rest.is_empty() {
            return Ok(());
        }
        let (offset, len) = (self.packer.offset(), rest.len());
        self.packer.report(Decision::Bounce { offset, len, cause });
        self.bounced_bytes += len;
        let page_mask = self.tag.bus().page_size() as u64 - 1;
        // Kept offsets give way to coalescing, which the driver asked for knowing that.
        let offset_fits = !self.tag.limits().keep_page_offset
            || self.extent == Extent::Coalesced
            || (self.cursor ^ rest.address()) & page_mask == 0;
        let mut join = self.packer.ends_bounced() && self.may_join && offset_fits;
        self.may_join = true;
        while !rest.is_empty() {
            if !join {
                self.start_segment(&rest)?;
            }
            let (original, len) = rest.first_window(self.tag.platform())?;
            self.check_room(len)?;
            let load_offset = self.packer.offset();
            let taken = self.packer.push(self.base + self.cursor, len, true, join)?;
            self.record_copy(original, load_offset, taken)?;
            self.cursor += taken as u64;
            rest.split_off_front(taken);
            join = taken == len;
        }
        Ok(())
    }

    /// Moves the cursor to where a new segment for `bytes` starts.
    fn start_segment(&mut self, bytes: &Fragment) -> Result<(), Error> {
        let (limits, page_size) = (self.tag.limits(), self.tag.bus().page_size() as u64);
        let aligned = |alignment| align_up(self.cursor, alignment).ok_or(self.out_of_room());
        let packed = aligned(limits.alignment())?;
        let fresh_page = aligned(limits.alignment().max(page_size))?;
        let crosses = bytes.len() as u64 - 1 > !packed & limits.boundary_mask;
        self.cursor = if limits.keep_page_offset {
            fresh_page + (bytes.address() & (page_size - 1) & !limits.alignment_mask)
        } else if crosses {
            fresh_page
        } else {
            packed
        };
        Ok(())
    }

    fn check_room(&self, len: usize) -> Result<(), Error> {
        let size = self.block.map_or(u64::MAX, |block| block.size() as u64);
        match self.cursor.checked_add(len as u64) {
            Some(end) if end <= size => Ok(()),
            _ => Err(self.out_of_room()),
        }
    }

    fn record_copy(
        &mut self,
        original: *mut u8,
        load_offset: usize,
        len: usize,
    ) -> Result<(), Error> {
        if len == 0 {
            return Ok(());
        }
        // These wrap only while measuring a load that no arena can hold.
        let (block_offset, len) = (self.cursor as u32, len as u32);
        let original = original.expose_provenance();
        let extends = |last: &Copy| {
            last.original.wrapping_add(last.len as usize) == original
                && last.load_offset + last.len as usize == load_offset
                && last.block_offset.wrapping_add(last.len) == block_offset
        };
        let copy = match self.last_copy.filter(extends) {
            Some(last) => Copy {
                len: last.len.wrapping_add(len),
                ..last
            },
            None => {
                self.copies += 1;
                Copy {
                    original,
                    load_offset,
                    block_offset,
                    len,
                }
            }
        };
        self.last_copy = Some(copy);
        if let Some(block) = self.block {
            if self.copies > block.pages() * COPIES_PER_PAGE {
                return Err(self.out_of_room());
            }
            // SAFETY: the block is this load's, and has room for that many records.
            unsafe { block.copies().add(self.copies - 1).write(copy) };
        }
        Ok(())
    }

    fn out_of_room(&self) -> Error {
        match self.block {
            Some(_) => Error::Inconsistent,
            None => Error::OutOfMemory { bytes: usize::MAX },
        }
    }
}
