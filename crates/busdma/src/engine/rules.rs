//! What the engine knows of a bus, and of a tag.

use alloc::boxed::Box;
use core::ptr::NonNull;

use triomphe::Arc;

use super::{Decision, Engine, Holds, Listener, Room, Terms, Translator, plain::Plain};
use crate::{
    Error,
    limits::{Limits, Reach},
    pool::{Account, LockFunction, Pool, Profile},
    port::{Caching, MemoryRequest},
    support::shape::Shape,
};

/// What the tags of one bus share.
pub(crate) struct Backend {
    pub(crate) pool: Pool,
    pub(crate) translator: Option<Box<dyn Translator>>,
    pub(crate) listener: Option<Listener>,
    /// A leaked box, because the pool and every map point to it.
    engine: NonNull<dyn Engine>,
}

// SAFETY: the pool and the translator keep their state under the platform's lock, and the claims that
// they point to expect to be visited by any thread that holds it. The rest is `Send` and `Sync`.
unsafe impl Send for Backend {}
// SAFETY: as for `Send`.
unsafe impl Sync for Backend {}

impl Backend {
    pub(crate) fn new(engine: Box<dyn Engine>, bus_offset: i64, cap: Option<usize>) -> Self {
        let engine = NonNull::from(Box::leak(engine));
        Self {
            // SAFETY: the engine goes with the backend, and the pool's drop does not use it.
            pool: unsafe { Pool::new(engine.as_ref(), bus_offset, cap) },
            translator: None,
            listener: None,
            engine,
        }
    }

    #[inline(always)]
    pub(crate) fn engine(&self) -> &(dyn Engine + 'static) {
        // SAFETY: see the field.
        unsafe { self.engine.as_ref() }
    }

    /// Adds the IOMMU's books for one more map, if there is an IOMMU.
    #[inline]
    pub(crate) fn expect_map(&self) -> Result<(), Error> {
        (self.translator.as_ref()).map_or(Ok(()), |it| it.add_map(self.engine()))
    }

    /// Undoes that.
    #[inline]
    pub(crate) fn forget_map(&self) {
        if let Some(translator) = &self.translator {
            translator.remove_map(self.engine());
        }
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        // SAFETY: see the field.
        drop(unsafe { Box::from_raw(self.engine.as_ptr()) });
    }
}

/// One tag. It does not move once it has been used, and its backend outlives it.
pub(crate) struct Rules {
    pub(super) plain: Plain,
    pub(crate) limits: Limits,
    pub(crate) reach: Reach,
    /// `max_size`, but less than a sum of lengths that has saturated.
    pub(super) longest_load: usize,
    /// The same, or less, so that the offsets in a scan's block do not overflow. 0 behind an IOMMU.
    pub(super) longest_scan: usize,
    /// See [`Limits::cut_mask`].
    pub(super) cut_mask: u64,
    /// Whether a segment has room for a page, so that it can end where one does.
    pub(super) cuts_at_pages: bool,
    /// Whether offsets are kept, and each page is a segment.
    pub(super) is_page_list: bool,
    /// Whether any load can need bounce space.
    pub(crate) may_bounce: bool,
    pub(super) is_translated: bool,
    /// Whether [`report`](Self::report) does anything.
    pub(super) listens: bool,
    /// What a load in place comes to.
    in_place: Holds,
    /// That of a new map.
    pub(crate) room: Room,
    pub(crate) account: Account,
    backend: NonNull<Backend>,
}

// SAFETY: the pointer stands for a shared reference, and the account is under the platform's lock.
unsafe impl Send for Rules {}
// SAFETY: as for `Send`.
unsafe impl Sync for Rules {}

/// The memory that an IOMMU can map. Only its addresses are bound by a tag's windows.
static EVERYWHERE: Reach = Reach::up_to(u64::MAX, 0, 1);

impl Rules {
    /// # Safety
    ///
    /// `backend` outlives the result.
    pub(crate) unsafe fn new(
        backend: &Backend,
        limits: Limits,
        reach: Reach,
        lock: Option<Arc<LockFunction>>,
    ) -> Self {
        let (page_size, is_translated) = (limits.page_size, backend.translator.is_some());
        let out_of_reach = !is_translated && reach.up_to != u64::MAX;
        // An IOMMU shows whole pages. A block that starts a page, or a boundary, is cut as it was planned.
        let granule = match is_translated || limits.prefers_page_offsets() {
            true => page_size,
            false if limits.boundary_mask < page_size as u64 => limits.boundary() as usize,
            false => 1,
        };
        let slot = backend
            .pool
            .slot_for(limits.max_size)
            .max(limits.cache_line)
            .max(granule);
        let shape = memory_shape(&limits, is_translated, 0, slot);
        let profile = Profile {
            shape,
            appetite: limits.appetite(shape.alignment),
            grows_on_demand: limits.prepared_size().is_none(),
            snoops: limits.coherent,
            strict_order: limits.strict_order,
            lock,
        };
        let may_bounce =
            out_of_reach || limits.alignment_mask != 0 || !limits.coherent || limits.coalesce;
        let copies = usize::from(may_bounce) * limits.prepared_copies();
        Self {
            plain: Plain::new(&limits, &reach, is_translated),
            may_bounce,
            longest_load: limits.max_size.min(usize::MAX - 1),
            longest_scan: if is_translated {
                0
            } else {
                limits.max_size.min(1 << 30)
            },
            cut_mask: limits.cut_mask(),
            cuts_at_pages: limits.room_at(0) >= page_size,
            is_page_list: limits.prefers_page_offsets() && limits.room_at(0) == page_size,
            is_translated,
            listens: backend.listener.is_some(),
            in_place: match limits.coherent {
                true => Holds::SEGMENTS,
                false => Holds::SEGMENTS | Holds::CACHE_LINES,
            },
            room: Room::new(limits.prepared_segments(), copies),
            limits,
            reach,
            account: Account::new(profile),
            backend: backend.into(),
        }
    }

    #[inline(always)]
    pub(crate) fn backend(&self) -> &Backend {
        // SAFETY: the promise to `new`.
        unsafe { self.backend.as_ref() }
    }

    #[inline(always)]
    pub(crate) fn pool(&self) -> &Pool {
        &self.backend().pool
    }

    /// Where the tag's DMA memory and bounce space may lie.
    pub(crate) fn memory_reach(&self) -> &Reach {
        if self.is_translated {
            &EVERYWHERE
        } else {
            &self.reach
        }
    }

    /// A request for `size` bytes that meet every limit, and start at a multiple of `granule`.
    pub(crate) fn request(
        &self,
        size: usize,
        granule: usize,
        caching: Caching,
    ) -> MemoryRequest<'_> {
        MemoryRequest {
            usable: self.memory_reach(),
            shape: memory_shape(&self.limits, self.is_translated, size, granule),
            caching,
            snoops: self.limits.coherent,
            may_sleep: false,
        }
    }

    /// Sets aside bounce space for one load.
    pub(crate) fn reserve(&self) -> Result<(), Error> {
        match self.may_bounce {
            true => self.pool().reserve(&self.account, self.memory_reach()),
            false => Ok(()),
        }
    }

    /// The most bounce pages that one load can ever get.
    pub(crate) fn bounce_capacity(&self) -> usize {
        self.pool().capacity(&self.account, self.divides_at_pages())
    }

    /// Whether no segment that is planned spans two pages of its block, as the device sees them.
    pub(super) fn divides_at_pages(&self) -> bool {
        let page_mask = self.limits.page_mask();
        self.is_translated || (self.limits.boundary_mask | self.limits.alignment_mask) <= page_mask
    }

    /// The address bits within a cache line, if a load on these terms must not share one. Otherwise 0.
    #[inline(always)]
    pub(super) fn guarded_line(&self, terms: Terms) -> usize {
        match terms
            .intersection(Terms::DEVICE_WRITES | Terms::OWN_LINES)
            .bits()
            == Terms::DEVICE_WRITES.bits()
        {
            true => self.plain.unsnooped_line,
            false => 0,
        }
    }

    #[inline(always)]
    pub(super) fn in_place(&self, terms: Terms) -> Holds {
        if terms.contains(Terms::COHERENT) {
            Holds::SEGMENTS
        } else {
            self.in_place
        }
    }

    #[inline(always)]
    pub(super) fn bounced(&self) -> Holds {
        self.in_place | Holds::BOUNCE_SPACE
    }

    #[inline(always)]
    pub(super) fn report(&self, decision: impl FnOnce() -> Decision) {
        #[cold]
        fn tell(backend: &Backend, decision: &Decision) {
            backend.listener.iter().for_each(|it| (it.hear)(decision));
        }
        if self.listens {
            tell(self.backend(), &decision());
        }
    }
}

impl Drop for Rules {
    fn drop(&mut self) {
        self.pool().close(&self.account);
    }
}

/// Behind an IOMMU the limits bind the addresses that the memory is mapped at, and not the memory.
fn memory_shape(limits: &Limits, is_translated: bool, size: usize, granule: usize) -> Shape {
    let (size, alignment, boundary) = (size as u64, granule as u64, 0);
    match is_translated {
        true => Shape {
            size,
            alignment,
            boundary,
        },
        false => limits.shape(size, granule),
    }
}
