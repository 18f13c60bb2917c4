//! One contiguous piece of the pool, and the extents that are cut from it.

use alloc::{boxed::Box, vec::Vec};
use core::{
    cell::{Cell, UnsafeCell},
    iter,
    mem::MaybeUninit,
    ptr::NonNull,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use super::{
    Claim, Held,
    books::{Books, SLOTS},
    standing::Progress,
};
use crate::{
    Error, PhysAddr,
    port::{Region, Run},
    support::{
        heap::{try_filled, try_vec},
        list::{Link, Linked, List},
        shape::Shape,
    },
};

/// A page's entry in `users` is the serial number of an account, above a bit for each slot that holds
/// nothing but that account's bytes and zeros. These two are no account's number.
pub(super) const ANYBODY: u32 = 0;
const NOBODY: u32 = 1 << SLOTS;
pub(super) const FIRST_SERIAL: u32 = 2 << SLOTS;
/// From one serial number to the next.
pub(super) const SERIAL_STEP: u32 = 1 << SLOTS;

/// Room that a load may use as it likes, one for each of its slots. Devices cannot reach it.
pub(crate) type Note = MaybeUninit<[u64; 3]>;

/// Where an arena's memory came from.
pub(super) enum Origin {
    Platform(Region),
    /// It is a tag's reservation.
    Arena(Extent),
}

/// `notes` and `links` are divided up as the memory is, and each part belongs to whoever holds
/// that memory. The other cells are under the lock.
pub(super) struct Arena {
    pub(super) origin: Cell<Option<Origin>>,
    memory: *mut u8,
    start: PhysAddr,
    /// What extents are placed by: the bus address, or behind an IOMMU the physical one.
    base: u64,
    page_shift: u32,
    pub(super) pages: u32,
    free: UnsafeCell<Books>,
    /// What would be free if every load ended: all but the reservations.
    unreserved: UnsafeCell<Books>,
    /// Whose bytes each page may hold. Only the holder of a slot sets its bit.
    users: Box<[AtomicU32]>,
    notes: NonNull<Note>,
    _note_storage: Vec<Note>,
    /// At the first page of each extent of a scattered load, the next extent.
    links: Box<[Cell<Option<Extent>>]>,
    /// The claims that may keep their extent after the unload.
    pub(super) leases: List<Claim>,
    pub(super) progress: Cell<Progress>,
    /// A reservation's place among the others.
    link: Link<Self>,
}

impl Linked for Arena {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

/// Which state of an arena a search is about.
#[derive(Clone, Copy)]
pub(super) enum When {
    Now,
    WhenIdle,
}

impl Arena {
    /// Only the books, so that their failure leaves no memory to give back.
    pub(super) fn new(pages: usize, page_size: usize) -> Result<Self, Error> {
        let mut notes = try_vec(pages * SLOTS as usize)?;
        Ok(Self {
            origin: Cell::new(None),
            memory: core::ptr::null_mut(),
            start: PhysAddr(0),
            base: 0,
            page_shift: page_size.ilog2(),
            pages: pages as u32,
            free: Books::new(pages as u32)?.into(),
            unreserved: Books::new(pages as u32)?.into(),
            users: try_filled(pages, || ANYBODY.into())?,
            notes: NonNull::from(notes.spare_capacity_mut()).cast(),
            _note_storage: notes,
            links: try_filled(pages, Cell::default)?,
            leases: List::default(),
            progress: Cell::default(),
            link: Link::default(),
        })
    }

    #[inline(never)]
    pub(super) fn furnish(&mut self, origin: Origin, bus_offset: i64) {
        (self.memory, self.start) = match &origin {
            Origin::Platform(region) => (region.pointer().as_ptr(), region.start()),
            Origin::Arena(extent) => (extent.memory(), extent.run().start),
        };
        if matches!(&origin, Origin::Platform(region) if region.zeroed) {
            self.users.fill_with(|| NOBODY.into());
        }
        self.base = self.start.0.wrapping_add(bus_offset as u64);
        self.origin.set(Some(origin));
    }

    #[inline]
    pub(super) fn count_waiter_served(&self) {
        (self.progress).update(|it| Progress {
            waiters_served: it.waiters_served.wrapping_add(1),
            ..it
        });
    }

    #[inline]
    pub(super) fn count_load_ended(&self) {
        (self.progress).update(|it| Progress {
            loads_ended: it.loads_ended.wrapping_add(1),
            ..it
        });
    }

    /// The first and last address.
    pub(super) fn span(&self) -> (u64, u64) {
        let size = u64::from(self.pages) << self.page_shift;
        (self.base, self.base + (size - 1))
    }

    #[inline]
    pub(super) fn books<'a>(&'a self, _: &'a Held<'_>, when: When) -> &'a Books {
        // SAFETY: the lock is held, and only `Extent::flip` changes the books, keeping no reference.
        unsafe {
            match when {
                When::Now => &*self.free.get(),
                When::WhenIdle => &*self.unreserved.get(),
            }
        }
    }

    /// Room for a block, which is rounded up to its alignment or to pages. One of up to a page goes as
    /// high as it can, and a larger one as low, so that small loads which stay for long do not break up
    /// the runs that large ones need.
    #[inline]
    pub(super) fn find(&self, held: &Held<'_>, when: When, shape: Shape) -> Option<Extent> {
        let books = self.books(held, when);
        match (shape.alignment.max(shape.size) - 1) >> self.page_shift {
            0 => self.find_slots(books, shape),
            _ if (shape.size - 1) >> self.page_shift >= books.longest_run().into() => None,
            _ => self.find_pages(books, shape, 0),
        }
    }

    fn find_slots(&self, books: &Books, shape: Shape) -> Option<Extent> {
        let (step, shift) = (self.slots_for(shape.alignment) as u32, self.slot_shift());
        let slots = (self.slots_for(shape.size) as u32 + step - 1) & !(step - 1);
        Some(self.extent(books.highest_slots(slots, step)? << shift, slots << shift))
    }

    fn find_pages(&self, books: &Books, shape: Shape, mut from: u32) -> Option<Extent> {
        let pages = ((shape.size - 1) >> self.page_shift) + 1;
        let pages = (pages <= books.longest_run().into()).then_some(pages as u32)?;
        loop {
            let first = books.lowest_run(from, pages)?;
            let address = self.base + (u64::from(first) << self.page_shift);
            from = ((shape.place(address, self.span().1)? - self.base) >> self.page_shift) as u32;
            if from == first {
                return Some(self.extent(first << self.page_shift, pages << self.page_shift));
            }
        }
    }

    /// The lowest room, from page `from` on, for the start of a block of `size` bytes that may be
    /// divided at each multiple of the size of `grain`. Both sizes are whole pages.
    pub(super) fn find_part(
        &self,
        books: &Books,
        from: u32,
        size: usize,
        grain: Shape,
    ) -> Option<Extent> {
        let mut part = self.find_pages(books, grain.sized(size.min(grain.size as usize)), from)?;
        // The next grains may follow at once, unless a boundary could fall inside one of them.
        if grain.boundary <= grain.size || grain.size >> self.page_shift == 1 {
            let most = (size >> self.page_shift).min(self.pages as usize) as u32;
            let len = (books.run_from(part.first_page(), most) << self.page_shift) as usize;
            let spare = if len == size {
                0
            } else {
                len % grain.size as usize
            };
            part.len = (len - spare) as u32;
        }
        Some(part)
    }

    #[inline]
    fn slot_shift(&self) -> u32 {
        self.page_shift - SLOTS.ilog2()
    }

    #[inline]
    fn slots_for(&self, bytes: u64) -> u64 {
        ((bytes - 1) >> self.slot_shift()) + 1
    }

    fn extent(&self, offset: u32, len: u32) -> Extent {
        let arena = self.into();
        Extent { arena, offset, len }
    }
}

/// Contiguous bounce space: slots of one page, or whole pages. An arena outlives those that are taken.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    arena: NonNull<Arena>,
    offset: u32,
    len: u32,
}

impl Extent {
    #[inline]
    pub(super) fn arena<'a>(self) -> &'a Arena {
        // SAFETY: see the type.
        unsafe { self.arena.as_ref() }
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.len as usize
    }

    /// The bus address, unless there is an IOMMU.
    #[inline]
    pub(crate) fn address(self) -> u64 {
        self.arena().base + u64::from(self.offset)
    }

    #[inline]
    pub(crate) fn memory(self) -> *mut u8 {
        self.arena().memory.wrapping_add(self.offset as usize)
    }

    pub(crate) fn run(self) -> Run {
        let start = self.arena().start.offset(self.offset as usize);
        let len = core::num::NonZeroUsize::MIN.saturating_add(self.len() - 1);
        Run { start, len }
    }

    /// Its holder may use these, for as long as it holds it.
    pub(crate) fn notes(self) -> NonNull<[Note]> {
        let (arena, shift) = (self.arena(), self.arena().slot_shift());
        // SAFETY: the arena has a note for each slot.
        let first = unsafe { arena.notes.add((self.offset >> shift) as usize) };
        NonNull::slice_from_raw_parts(first, self.len() >> shift)
    }

    pub(super) fn first_page(self) -> u32 {
        self.offset >> self.arena().page_shift
    }

    pub(super) fn end_page(self) -> u32 {
        (self.offset + self.len) >> self.arena().page_shift
    }

    pub(super) fn link<'a>(self) -> &'a Cell<Option<Self>> {
        &self.arena().links[self.first_page() as usize]
    }

    /// This extent, and those that follow it if the load is `scattered`.
    pub(super) fn chain(self, scattered: bool) -> impl Iterator<Item = Self> {
        iter::successors(Some(self), move |it| scattered.then(|| it.link().get())?)
    }

    /// Takes the extent if it is free, and frees it if it is taken.
    pub(super) fn flip(self, _: &Held<'_>, when: When) {
        let arena = self.arena();
        // SAFETY: the lock is held, and no search is under way.
        let books = unsafe {
            match when {
                When::Now => &mut *arena.free.get(),
                When::WhenIdle => &mut *arena.unreserved.get(),
            }
        };
        match self.len >> arena.page_shift {
            0 => books.flip_slots(self.first_page(), self.slots()),
            pages => books.flip_pages(self.first_page(), pages),
        }
    }

    /// Frees the pages that the first `size` bytes do not need, if there are any, and returns what is left.
    pub(super) fn shorten(self, held: &Held<'_>, size: usize) -> Option<Self> {
        let shift = self.arena().page_shift;
        let len = (((size - 1) >> shift) as u32 + 1) << shift;
        (len < self.len).then(|| {
            (self.arena().extent(self.offset + len, self.len - len)).flip(held, When::Now);
            Self { len, ..self }
        })
    }

    /// Its slots in each of its pages.
    #[inline]
    fn slots(self) -> u8 {
        let shift = self.arena().slot_shift();
        let (first, count) = (
            (self.offset >> shift) % SLOTS,
            (self.len >> shift).min(SLOTS),
        );
        (((1_u32 << count) - 1) << first) as u8
    }

    #[inline]
    fn users<'a>(self) -> &'a [AtomicU32] {
        let last = (self.offset + (self.len - 1)) >> self.arena().page_shift;
        &self.arena().users[self.first_page() as usize..last as usize + 1]
    }

    #[inline]
    pub(super) fn is_only_used_by(self, serial: u32) -> bool {
        let wanted = serial | u32::from(u8::MAX);
        let differences = self
            .users()
            .iter()
            .fold(0, |all, it| all | (it.load(Relaxed) ^ wanted));
        serial != ANYBODY && differences & !u32::from(!self.slots()) == 0
    }

    /// For a reservation, which keeps its own record of who has used it.
    pub(super) fn forget_users(self) {
        self.users()
            .iter()
            .for_each(|entry| entry.store(ANYBODY, Relaxed));
    }

    /// Zeroes what anybody but the account with this `serial` may have used.
    ///
    /// # Safety
    ///
    /// The caller holds the extent, and no device has it.
    pub(super) unsafe fn scrub(self, serial: u32) {
        let (slots, step) = (
            u32::from(self.slots()),
            self.len().min(1 << self.arena().page_shift),
        );
        let clean_slots = |entry: u32| match entry & !u32::from(u8::MAX) {
            NOBODY => u8::MAX.into(),
            user if user == serial && user != ANYBODY => entry ^ user,
            _ => 0,
        };
        for (index, entry) in self.users().iter().enumerate() {
            // The holders of a page's other slots may be doing the same.
            let before = entry.fetch_update(Relaxed, Relaxed, |it| {
                Some(serial | clean_slots(it) | slots)
            });
            if before.map_or(0, clean_slots) & slots != slots {
                // SAFETY: the caller's promise.
                unsafe { self.memory().add(index * step).write_bytes(0, step) };
            }
        }
    }
}
