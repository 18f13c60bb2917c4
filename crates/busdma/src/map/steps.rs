//! The steps of a map's calls, for the C library to compile into its own. They are no stable interface.

use core::{
    marker::PhantomData, mem::ManuallyDrop, ops::Range, panic::Location, ptr::NonNull, slice,
};

use super::{Outcome, RawMap, Request, Sole, Sync, explicit::Parked};
use crate::{
    Direction, Error, PhysAddr, Segment,
    direction::SyncOps,
    engine::{Feed, Piece, Terms, direct},
    port::Platform,
    source::Source,
};

/// A load, as C's flags describe it.
#[derive(Clone, Copy, Debug)]
pub struct Flags {
    /// The device does not write.
    pub is_read_only: bool,
    /// As for [`Fragment::with_own_lines`](crate::source::Fragment::with_own_lines), for every fragment.
    pub owns_lines: bool,
    /// The load may come to [`Outcome::Deferred`], and the caller then calls [`Steps::defer`] at once.
    pub may_wait: bool,
}

impl Flags {
    #[inline(always)]
    fn terms(self) -> Terms {
        let only_if = |is: bool, term: Terms| Terms::from_bits_retain(u16::from(is) * term.bits());
        Terms::DEVICE_READS
            | only_if(!self.is_read_only, Terms::DEVICE_WRITES)
            | only_if(self.owns_lines, Terms::OWN_LINES)
            | only_if(self.may_wait, Terms::MAY_WAIT)
    }

    #[inline(always)]
    fn request(self) -> Request {
        Request::new(self.terms(), Location::caller())
    }
}

#[inline(always)]
fn as_pieces(pieces: &[[usize; 2]]) -> &[Piece] {
    // SAFETY: that is a piece's layout.
    unsafe { slice::from_raw_parts(pieces.as_ptr().cast(), pieces.len()) }
}

/// A map's own pointer, which therefore stays in a register.
///
/// # Safety
///
/// Each method has the terms of the [`RawMap`] method that it is a step of. A `platform` is the bus's.
#[derive(Debug)]
pub struct Steps<'a>(ManuallyDrop<RawMap>, PhantomData<&'a RawMap>);

#[expect(clippy::missing_safety_doc, reason = "the type has it")]
impl<'a> Steps<'a> {
    /// Those of `map`.
    #[inline(always)]
    pub fn of(map: &'a RawMap) -> Self {
        // SAFETY: the copy is never dropped, and ends before `map` does.
        Self(
            ManuallyDrop::new(unsafe { core::ptr::read(map) }),
            PhantomData,
        )
    }

    /// The bus's platform, which must be a `P`.
    #[inline(always)]
    pub unsafe fn platform<P: Platform>(&self) -> &'a P {
        // SAFETY: the caller's promise.
        unsafe { NonNull::from(self.0.engine()).cast().as_ref() }
    }

    /// Whether the map is unloaded, and `len` bytes may be no more than a segment in place.
    #[inline(always)]
    pub unsafe fn may_keep(&self, len: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { Sole::assume(&self.0) }.may_keep(len)
    }

    /// After that, loads `len` contiguous bytes at `start` if they are. Otherwise nothing changes.
    #[inline(always)]
    pub unsafe fn keep(
        &self,
        start: PhysAddr,
        len: usize,
        flags: impl FnOnce() -> Flags,
    ) -> Option<&Segment> {
        // SAFETY: the caller's promise.
        let segment = unsafe { Sole::assume(&self.0).keep(start, len) }?;
        (self.0.0.terms).set(flags().terms() & Terms::of(Direction::Bidirectional));
        Some(segment)
    }

    /// Whether the map is unloaded, and a list is likely to need no more than segments in place.
    #[inline(always)]
    pub unsafe fn may_keep_list(&self) -> bool {
        // SAFETY: the caller's promise.
        unsafe { Sole::assume(&self.0) }.may_keep_list()
    }

    /// After that, loads the pieces if they do. Otherwise the map stays unloaded.
    #[inline(always)]
    pub unsafe fn keep_list(
        &self,
        platform: &impl Platform,
        pieces: &[[usize; 2]],
        flags: Flags,
    ) -> bool {
        (self.0.0.terms).set(flags.terms() & Terms::of(Direction::Bidirectional));
        // SAFETY: the caller's promise.
        unsafe { Sole::assume(&self.0).keep_list(platform, as_pieces(pieces)) }
    }

    /// Loads any source.
    #[inline(always)]
    pub unsafe fn load(&self, mut source: impl Source, flags: Flags) -> Outcome {
        // SAFETY: the caller's promise.
        unsafe { self.0.begin_load(&mut source, flags.request()) }
    }

    /// Whether `len` bytes may be one segment, in place or bounced.
    #[inline(always)]
    pub unsafe fn may_be_lone(&self, len: usize) -> bool {
        direct::may_be_lone(self.0.mapping(), len)
    }

    /// Loads `len` bytes at `start`. `run` is where they lie, if they may be lone and are contiguous.
    #[inline(always)]
    pub unsafe fn load_one(
        &self,
        platform: &impl Platform,
        start: *const u8,
        len: usize,
        run: Option<PhysAddr>,
        flags: Flags,
    ) -> Outcome {
        let (piece, request) = (Piece::new(start, len), flags.request());
        // SAFETY: the caller's promise.
        unsafe {
            Sole::assume(&self.0).load_by(
                Feed::One(piece),
                request,
                #[inline(always)]
                |mapping, _| {
                    self.0.0.terms.set(request.terms);
                    direct::load_one(platform, mapping, piece, request.terms, run)
                },
            )
        }
    }

    /// Loads pieces of the kernel's memory: each an exposed address, and a length.
    #[inline(always)]
    pub unsafe fn load_list(
        &self,
        platform: &impl Platform,
        pieces: &[[usize; 2]],
        flags: Flags,
    ) -> Outcome {
        let (pieces, request) = (as_pieces(pieces), flags.request());
        // SAFETY: the caller's promise.
        unsafe {
            Sole::assume(&self.0).load_by(Feed::List(pieces), request, |mapping, _| {
                self.0.0.terms.set(request.terms);
                direct::load_list(platform, mapping, pieces, request.terms)
            })
        }
    }

    /// Puts a load that has just been deferred in the queue. `source` has the same bytes.
    #[inline(always)]
    pub unsafe fn defer(
        &self,
        source: impl Source,
        callback: impl FnOnce(&RawMap, Result<(), Error>) + Send,
    ) {
        // SAFETY: the caller's promise.
        unsafe { self.0.defer(Parked::new(source), callback) }
    }

    /// Why the load that has just come to `outcome` did not succeed, if it did not.
    #[inline(always)]
    pub unsafe fn error(&self, outcome: Outcome) -> Option<Error> {
        // SAFETY: the caller's promise.
        unsafe { Sole::assume(&self.0) }.result(outcome).err()
    }

    /// Those of the load that has just succeeded.
    #[inline(always)]
    pub unsafe fn segments(&self) -> &[Segment] {
        self.0.loaded_segments()
    }

    /// Whether the load holds bounce space.
    #[inline(always)]
    pub fn is_bounced(&self) -> bool {
        self.0.0.state.is_bounced()
    }

    /// Does PRE syncs or POST syncs on `bytes`, which may reach past the load's end; or returns `false`,
    /// and leaves them to the map's own methods. With `fill`, a lone PREREAD copies nothing in.
    #[inline(always)]
    pub unsafe fn sync(
        &self,
        platform: &impl Platform,
        ops: SyncOps,
        bytes: Range<usize>,
        fill: bool,
    ) -> bool {
        let (map, holds) = (&*self.0, self.0.0.state.holds_plainly());
        if !map.permits(ops) {
            false
        } else if !ops.intersects(SyncOps::PRE) {
            ops.contains(SyncOps::POSTREAD)
                && direct::take_back(platform, map.mapping(), holds, bytes)
        } else {
            let how = || Sync::explicit(ops, 0..0, fill).handover();
            !ops.contains(SyncOps::POSTREAD)
                && direct::hand_over(platform, map.mapping(), holds, how, bytes)
        }
    }
}
