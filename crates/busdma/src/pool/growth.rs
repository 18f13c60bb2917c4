//! Growing the pool ahead of need, so that loads do not allocate.
//!
//! The platform's allocator may sleep, so it runs without the lock, and nothing is promised meanwhile.
//! Two threads may both allocate for the same need. The first to finish adds its arena, and the other
//! frees its own and looks again, so neither returns before the zone can bounce.

use super::{
    Account, Arenas, Claim, Held, Pool, SLOTS_A_PAGE,
    arena::{Arena, Origin},
    zone::Zone,
};
use crate::{
    Error,
    limits::Reach,
    port::{Caching, Lock, MemoryRequest},
    support::{heap::try_box, shape::Shape},
};

/// Small tags share an arena of this size, so that a small pool stays in one piece.
const USUAL_ARENA: usize = 1 << 20;
/// When memory is short, a zone that has some does not settle for an arena of fewer pages.
const SMALLEST_ARENA: usize = 16;
/// Keeps offsets within an arena in 32 bits.
const LARGEST_ARENA: usize = 1 << 30;
/// Where a zone stops growing for demand, if the pool has no cap.
const DEFAULT_ZONE: usize = 32 << 20;

/// Where a zone's new memory is to come from.
#[derive(Clone, Copy)]
pub(super) struct Supply<'a> {
    pub(super) zone: &'a Zone,
    pub(super) reach: &'a Reach,
    pub(super) snoops: bool,
    pub(super) may_sleep: bool,
}

impl<'a> Supply<'a> {
    pub(super) fn of(account: &Account, zone: &'a Zone, reach: &'a Reach) -> Self {
        let (snoops, may_sleep) = (account.profile.snoops, true);
        Self {
            zone,
            reach,
            snoops,
            may_sleep,
        }
    }
}

impl Pool {
    /// Adds one load of `account` to its zone's demand, and grows the zone to match. It settles for less
    /// when memory is short, and fails only if the platform, or the cap, leaves the tag with nothing.
    #[inline(always)]
    pub(crate) fn add_demand<'a>(
        &'a self,
        lock: Lock<'a>,
        account: &'a Account,
        reach: impl Fn() -> &'a Reach,
    ) -> Result<(), Error> {
        let (held, zone) = match (self.hold_with(lock), account.zone()) {
            (held, Some(zone)) => (held, zone),
            (held, None) => {
                drop(held);
                self.hold_zone(account, reach())?
            }
        };
        let share = account.profile.appetite.share;
        // While a tag has no maps, nothing keeps room for it.
        if account.member.maps.get() == 0 && self.has_resized.get() {
            account.provided_for.set(false);
        }
        let satisfied =
            account.provided_for.get() && zone.demand.get() + share <= zone.covered.get();
        zone.demand.update(|bytes| bytes + share);
        account.member.maps.update(|count| count + 1);
        drop(held);
        match satisfied {
            true => Ok(()),
            false => self.provide(account, Supply::of(account, zone, reach())),
        }
    }

    /// For a map that is going, and that may have added to the demand.
    #[inline(always)]
    pub(crate) fn forget(&self, lock: Lock<'_>, claim: &Claim, has_demand: bool) {
        let held = self.hold_with(lock);
        if has_demand {
            held.remove_demand(claim.account());
        }
        if held.give_back(claim) {
            held.serve();
        }
    }

    /// For a load that is larger than its tag's maps are prepared for. It adds an arena that holds the
    /// load, or nothing.
    #[cold]
    pub(crate) fn grow_for_load(&self, account: &Account, reach: &Reach, size: usize) {
        let Ok((held, zone)) = self.hold_zone(account, reach) else {
            return;
        };
        let (arenas, room) = (zone.arenas.get(), held.room());
        // Doubling keeps the arenas few.
        let (doubled, pages) = (held.pages_of(arenas).min(room), self.pages_for(size as u64));
        drop(held);
        let mut supply = Supply::of(account, zone, reach);
        supply.may_sleep = false;
        for offer in [doubled, pages] {
            let allocate = || self.allocate(supply, account.profile.shape, offer, None);
            if (pages..=room).contains(&offer) && allocate().is_ok() {
                return;
            }
        }
    }

    #[inline(never)]
    fn provide(&self, account: &Account, supply: Supply<'_>) -> Result<(), Error> {
        let (zone, least) = (supply.zone, account.member.load);
        let fits = || {
            let held = self.hold();
            account.reservation().is_some() || held.could_hold(zone.arenas.get(), least)
        };
        let grown = self.grow(supply, least.sized(account.profile.appetite.worst));
        if !fits() {
            let _ = self.grow(supply, least);
        }
        let is_first = !self.hold().has_provided_for(account);
        if is_first && !fits() {
            self.merge_zones(supply, least);
        }
        let held = self.hold();
        let grown = grown.and_then(|()| match self.cap {
            Some(0) => Ok(()),
            _ => Err(Error::PoolTooSmall {
                pages: self.pages_for(least.size),
                capacity: 0,
            }),
        });
        if let (0, Err(error)) = (zone.arenas.get(), grown) {
            held.remove_demand(account);
            return Err(error);
        }
        account.provided_for.set(true);
        zone.covered.set(held.demand_covered(zone));
        Ok(())
    }

    /// Brings a zone up to its demand, and gives it room for `block`. What it cannot get for itself, it
    /// shares with the zones whose arenas are in its reach.
    pub(super) fn grow(&self, supply: Supply<'_>, block: Shape) -> Result<(), Error> {
        let (zone, usual) = (supply.zone, USUAL_ARENA.div_ceil(self.page_size));
        let outcome = loop {
            let held = self.hold();
            let (arenas, room, have) = (
                zone.arenas.get(),
                held.room(),
                held.pages_of(zone.arenas.get()),
            );
            let is_short = zone.demand.get() > held.demand_met(zone);
            if !is_short && held.could_hold(arenas, block) {
                return Ok(());
            }
            // Under a cap, an arena that holds less than the block may still be the largest.
            let clipped = self.pages_for(block.size).min(room);
            let lacks_block =
                room != 0 && !held.could_hold(arenas, block.sized(clipped * self.page_size));
            let fewest = self.pages_for(zone.largest_load()).max(SMALLEST_ARENA);
            drop(held);
            // Doubling keeps the arenas few.
            let doubled = have.max(usual).min(self.zone_limit().saturating_sub(have));
            let (wanted, fewest) = match (lacks_block, is_short) {
                (true, true) => (doubled.max(clipped).min(room), clipped),
                (true, false) => (usual.max(clipped).min(room), clipped),
                (false, true) if room != 0 => (doubled.min(room), fewest),
                _ => break Ok(()),
            };
            let mut pages = wanted;
            let outcome = loop {
                match self.allocate(supply, block, pages, Some(arenas)) {
                    Err(_) if pages > fewest => pages = fewest.max(pages / 2),
                    Err(_) if arenas == 0 && pages > 1 => pages /= 2,
                    outcome => break outcome,
                }
            };
            if outcome.is_err() || pages < wanted {
                break outcome;
            }
        };
        self.share_arenas(supply);
        outcome
    }

    /// Filters run outside the lock, so an arena may go while it is being judged.
    #[inline(never)]
    fn share_arenas(&self, Supply { zone, reach, .. }: Supply<'_>) {
        let span = |held: &Held<'_>, set| held.arenas_in(set).map(Arena::span).next();
        let mut others = self.hold().arenas_outside(zone);
        while let Some(place) = others.checked_ilog2() {
            others ^= 1 << place;
            let judged = span(&self.hold(), 1 << place);
            if judged.is_some_and(|(first, last)| reach.obstacle(first, last).is_none()) {
                let held = self.hold();
                if span(&held, 1 << place) == judged {
                    zone.arenas.update(|arenas| arenas | 1 << place);
                    held.serve();
                }
            }
        }
    }

    /// Adds an arena to the zone, unless the room for it has gone meanwhile, or the zone's arenas are no
    /// longer those that were `expected`.
    pub(super) fn allocate(
        &self,
        supply: Supply<'_>,
        shape: Shape,
        pages: usize,
        expected: Option<Arenas>,
    ) -> Result<(), Error> {
        let mut arena = try_box(Arena::new(pages, self.page_size)?)?;
        let alignment = shape.alignment.max(self.page_size as u64);
        let request = MemoryRequest {
            usable: supply.reach,
            shape: Shape { alignment, ..shape }.sized(pages * self.page_size),
            caching: Caching::Normal,
            snoops: supply.snoops,
            may_sleep: supply.may_sleep,
        };
        let region = request.submit(self.platform())?;
        arena.furnish(Origin::Platform(region), self.bus_offset);
        let held = self.hold();
        if pages <= held.room() && expected.is_none_or(|it| it == supply.zone.arenas.get()) {
            held.add_arena(arena, supply.zone);
            held.serve();
        } else {
            drop(held);
            self.free_arena(&arena);
        }
        Ok(())
    }

    /// A cap of a few pages is how tests provoke waiting, so there a load's slot is its tag's longest.
    pub(crate) fn slot_for(&self, longest_load: usize) -> usize {
        match self.cap {
            Some(..SMALLEST_ARENA) => longest_load.min(self.page_size).next_power_of_two(),
            _ => 1,
        }
        .max(self.page_size / SLOTS_A_PAGE)
    }

    pub(super) fn zone_limit(&self) -> usize {
        self.cap.unwrap_or(DEFAULT_ZONE / self.page_size)
    }

    pub(super) fn pages_for(&self, bytes: u64) -> usize {
        usize::try_from(bytes.div_ceil(self.page_size as u64)).unwrap_or(usize::MAX)
    }
}

impl Held<'_> {
    #[inline]
    pub(super) fn remove_demand(&self, account: &Account) {
        if let Some(zone) = account.zone() {
            (zone.demand).update(|bytes| bytes - account.profile.appetite.share);
            account.member.maps.update(|count| count - 1);
        }
    }

    /// The pages that the next arena may have.
    #[inline(never)]
    pub(super) fn room(&self) -> usize {
        let used = self.pages_of(Arenas::MAX);
        match self.all_arenas() {
            Arenas::MAX => 0,
            _ => {
                (self.cap.map_or(usize::MAX, |cap| cap - used)).min(LARGEST_ARENA / self.page_size)
            }
        }
    }

    /// Whether the account's zone has room for all its demand.
    pub(super) fn is_ample(&self, account: &Account) -> bool {
        let pages = self.pages_of(account.arenas(self));
        (account.zone()).is_some_and(|it| it.demand.get() <= pages as u64 * self.page_size as u64)
    }

    fn has_provided_for(&self, account: &Account) -> bool {
        account.provided_for.get()
    }

    fn arenas_outside(&self, zone: &Zone) -> Arenas {
        self.all_arenas() & !zone.arenas.get()
    }

    /// The demand that the zone's arenas meet. The end of each may be too short for another load.
    #[inline(never)]
    fn demand_met(&self, zone: &Zone) -> u64 {
        let (arenas, largest) = (zone.arenas.get(), self.pages_for(zone.largest_load()));
        let usable = |arena: &Arena| (arena.pages as usize).saturating_sub(largest - 1);
        let met = match self.pages_of(arenas) {
            0 => 0,
            pages if pages >= self.zone_limit() => return u64::MAX,
            pages => {
                (self.arenas_in(arenas).map(usable).sum::<usize>()).max(pages.min(largest + 1))
            }
        };
        met as u64 * self.page_size as u64
    }

    fn demand_covered(&self, zone: &Zone) -> u64 {
        match self.room() {
            0 => u64::MAX,
            _ => self.demand_met(zone),
        }
    }
}
