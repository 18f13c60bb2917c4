//! Zones: the tags of one reach, and the arenas that serve them.

use alloc::boxed::Box;
use core::{cell::Cell, ptr::NonNull};

use super::{
    Account, Arenas, Held, Pool,
    arena::{ANYBODY, Arena, Origin, SERIAL_STEP},
};
use crate::{
    Error,
    limits::{Reach, ReachKey},
    support::{
        heap::try_box,
        list::{Link, Linked},
        shape::Shape,
    },
};

/// It is under the lock, and goes with its last member.
pub(super) struct Zone {
    link: Link<Self>,
    /// The leaked box that it is in.
    itself: Cell<NonNull<Self>>,
    pub(super) reach: ReachKey,
    pub(super) members: Cell<usize>,
    /// Its own, and those of other zones that it was left to share.
    pub(super) arenas: Cell<Arenas>,
    /// The bytes that its maps and reservations could use at once.
    pub(super) demand: Cell<u64>,
    /// Up to this demand there is no need, or no way, to grow.
    pub(super) covered: Cell<u64>,
    /// The largest load that any member's maps are prepared for.
    pub(super) essential: Cell<Shape>,
    /// It has lost an arena to [`Pool::make_room`], and may get one back.
    pub(super) shrunk: Cell<bool>,
    /// With that arena it lost its last room for this block.
    pub(super) owed: Cell<Option<Shape>>,
}

impl Linked for Zone {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

impl Pool {
    /// Takes the lock, with the account in a zone.
    #[inline]
    pub(super) fn hold_zone<'a>(
        &'a self,
        account: &'a Account,
        reach: &Reach,
    ) -> Result<(Held<'a>, &'a Zone), Error> {
        loop {
            let held = self.hold();
            match account.zone() {
                Some(zone) => return Ok((held, zone)),
                None => drop(held),
            }
            self.join_zone(account, reach)?;
        }
    }

    #[cold]
    fn join_zone(&self, account: &Account, reach: &Reach) -> Result<(), Error> {
        let essential = (account.profile.shape).sized(account.profile.appetite.least);
        let key = reach.key();
        let mut fresh = Some(try_box(Zone {
            link: Link::default(),
            itself: Cell::new(NonNull::dangling()),
            reach: key,
            members: Cell::new(0),
            arenas: Cell::new(0),
            demand: Cell::new(0),
            covered: Cell::new(0),
            essential: Cell::new(essential),
            shrunk: Cell::new(false),
            owed: Cell::new(None),
        })?);
        let held = self.hold();
        // SAFETY: the zone is new, and leaves the list before it is freed.
        let create = || unsafe {
            let pointer = NonNull::from(Box::leak(fresh.take()?));
            pointer.as_ref().itself.set(pointer);
            held.zones.insert(pointer.as_ref(), None);
            Some(pointer.as_ref())
        };
        let existing = held.zones.iter().find(|zone| zone.reach == key);
        if let (None, Some(zone)) = (account.zone(), existing.or_else(create)) {
            zone.members.update(|count| count + 1);
            if zone.essential.get().size < essential.size {
                zone.essential.set(essential);
                zone.covered.set(0);
            }
            account.zone.set(Some(zone.into()));
            // Once the numbers have run out, no slot counts as a tag's own.
            let next =
                |serial: u32| serial.wrapping_add(u32::from(serial != ANYBODY) * SERIAL_STEP);
            account.serial.set(held.next_serial.get());
            held.next_serial.update(next);
        }
        Ok(())
    }

    /// The last member takes the zone with it, and the arenas that no other zone shares.
    ///
    /// # Safety
    ///
    /// The caller counts as a member, and does not use the zone again.
    pub(super) unsafe fn leave_zone(&self, zone: NonNull<Zone>) {
        let mut held = self.hold();
        // SAFETY: a zone is on the list, and lives while it has members.
        let _last_member = unsafe {
            let zone = zone.as_ref();
            if zone.members.replace(zone.members.get() - 1) != 1 {
                return;
            }
            held.zones.remove(zone);
            Box::from_raw(zone.itself.get().as_ptr())
        };
        loop {
            let used = held.zones.iter().fold(0, |set, it| set | it.arenas.get());
            let orphan = held.remove_arena((held.all_arenas() & !used).trailing_zeros());
            drop(held);
            let Some(arena) = orphan else { return };
            self.free_arena(&arena);
            held = self.hold();
        }
    }

    /// None of it is taken.
    pub(super) fn free_arena(&self, arena: &Arena) {
        if let Some(Origin::Platform(region)) = arena.origin.take() {
            // SAFETY: it came from this platform, and nothing uses it.
            unsafe { self.platform().free(region) };
        }
    }
}

impl Held<'_> {
    pub(super) fn all_arenas(&self) -> Arenas {
        self.occupied.get()
    }

    /// There is a free place.
    pub(super) fn add_arena(&self, arena: Box<Arena>, zone: &Zone) {
        let place = self.all_arenas().trailing_ones();
        self.arenas[place as usize].set(Some(Box::leak(arena).into()));
        self.occupied.update(|set| set | 1 << place);
        zone.arenas.update(|set| set | 1 << place);
        self.zones.iter().for_each(|zone| zone.covered.set(0));
    }

    /// None of it is taken.
    pub(super) fn remove_arena(&self, place: u32) -> Option<Box<Arena>> {
        let arena = self.arenas.get(place as usize)?.take()?;
        self.occupied.update(|set| set & !(1 << place));
        for zone in self.zones.iter() {
            zone.arenas.update(|set| set & !(1 << place));
            zone.covered.set(0);
        }
        // SAFETY: it is a leaked box, and nothing leads to it now.
        Some(unsafe { Box::from_raw(arena.as_ptr()) })
    }
}
