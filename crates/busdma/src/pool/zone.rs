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
        list::{Link, Linked, List},
        shape::Shape,
    },
};

/// It is under the lock, and goes with its last user.
pub(super) struct Zone {
    link: Link<Self>,
    /// The leaked box that it is in.
    itself: Cell<NonNull<Self>>,
    pub(super) reach: ReachKey,
    members: List<Member>,
    /// Its members, and the threads that are growing it on nobody's behalf.
    pub(super) users: Cell<usize>,
    /// Its own, and those of other zones that it was left to share.
    pub(super) arenas: Cell<Arenas>,
    /// The bytes that its maps and reservations could use at once.
    pub(super) demand: Cell<u64>,
    /// Up to this demand there is no need, or no way, to grow.
    pub(super) covered: Cell<u64>,
    /// It has lost space to DMA memory or to a reservation, and may get some back.
    pub(super) shrunk: Cell<bool>,
    /// With that space it lost its last room for this block.
    pub(super) owed: Cell<Option<Shape>>,
}

impl Linked for Zone {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

impl Zone {
    /// The largest load that any map is prepared for, in bytes.
    pub(super) fn largest_load(&self) -> u64 {
        self.largest(false).map_or(1, |it| it.size)
    }

    /// The largest load that must find room in the shared arenas.
    pub(super) fn essential(&self) -> Option<Shape> {
        self.largest(true)
    }

    #[inline(never)]
    fn largest(&self, unreserved_only: bool) -> Option<Shape> {
        let counts = |it: &&Member| it.maps.get() != 0 && !(unreserved_only && it.reserves.get());
        let loads = self.members.iter().filter(counts).map(|it| it.load);
        loads.max_by_key(|it| it.size)
    }
}

/// What a zone knows of one of its tags.
pub(super) struct Member {
    link: Link<Self>,
    /// The tag's largest load, with no padding.
    pub(super) load: Shape,
    /// Those that count in the zone's demand. A reservation counts as one.
    pub(super) maps: Cell<usize>,
    /// Whether the tag has a reservation, or is making one.
    pub(super) reserves: Cell<bool>,
}

impl Member {
    pub(super) fn new(load: Shape) -> Self {
        let (link, maps, reserves) = Default::default();
        Self {
            link,
            load,
            maps,
            reserves,
        }
    }
}

impl Linked for Member {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

impl Pool {
    /// Takes the lock, with the account in a zone.
    #[cold]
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

    fn join_zone(&self, account: &Account, reach: &Reach) -> Result<(), Error> {
        let key = reach.key();
        let mut fresh = Some(try_box(Zone {
            link: Link::default(),
            itself: Cell::new(NonNull::dangling()),
            reach: key,
            members: List::default(),
            users: Cell::new(0),
            arenas: Cell::new(0),
            demand: Cell::new(0),
            covered: Cell::new(0),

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
            zone.users.update(|count| count + 1);
            // SAFETY: the account was in no zone, and `close` takes it out of this one.
            unsafe { zone.members.insert(&account.member, None) };
            account.zone.set(Some(zone.into()));
            // Once the numbers have run out, no slot counts as a tag's own.
            let next =
                |serial: u32| serial.wrapping_add(u32::from(serial != ANYBODY) * SERIAL_STEP);
            account.serial.set(held.next_serial.get());
            held.next_serial.update(next);
        }
        Ok(())
    }

    /// The last user takes the zone with it, and the arenas that no other zone shares.
    ///
    /// # Safety
    ///
    /// The caller counts as a user, as `member` if it is one, and does not use the zone again.
    pub(super) unsafe fn leave_zone(&self, zone: NonNull<Zone>, member: Option<&Member>) {
        let mut held = self.hold();
        // SAFETY: the caller's promise. A zone is on the list, and lives while it has users.
        let _last_user = unsafe {
            let zone = zone.as_ref();
            member.into_iter().for_each(|it| zone.members.remove(it));
            if zone.users.replace(zone.users.get() - 1) != 1 {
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
    #[inline(never)]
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
    #[inline(never)]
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
