//! Giving idle arenas back to the platform, when something else needs the memory.
//!
//! While this goes on a load may find less room than before. It then waits, or is told that it would
//! have to, and is never told that it is hopeless.

use alloc::boxed::Box;

use super::{
    Arenas, Held, Pool,
    arena::{Arena, When},
    growth::Supply,
    zone::Zone,
};
use crate::{
    limits::Reach,
    support::{OnDrop, shape::Shape},
};

impl Pool {
    /// Until the result is dropped, space may go and come back, so no load is judged hopeless.
    pub(super) fn resize(&self) -> impl Drop {
        let held = self.hold();
        held.resizing.update(|count| count + 1);
        held.has_resized.set(true);
        OnDrop(|| {
            let held = self.hold();
            if held.resizing.replace(held.resizing.get() - 1) == 1 {
                held.zones.iter().for_each(|zone| zone.owed.set(None));
            }
            held.serve();
        })
    }

    /// Frees idle arenas, newest first, until `attempt` succeeds, and then lets the zones grow into what
    /// is left. If that leaves one with no room for its largest load, `undo` gives the prize back.
    #[cold]
    pub(crate) fn make_room(
        &self,
        may_sleep: bool,
        attempt: &mut dyn FnMut() -> bool,
        undo: &mut dyn FnMut(),
    ) {
        let _resizing = self.resize();
        // An attempt may itself add arenas, and those stay.
        let (mut succeeded, mut candidates) = (false, self.hold().all_arenas());
        while !succeeded {
            let held = self.hold().with_leases_recalled(None);
            let evicted = held
                .evict(candidates, false)
                .or_else(|| held.evict(candidates, true));
            candidates &= held.all_arenas();
            drop(held);
            let Some(arena) = evicted else { break };
            self.free_arena(&arena);
            drop(arena);
            succeeded = attempt();
        }
        if !self.restore_zones(may_sleep) && succeeded {
            undo();
            self.restore_zones(may_sleep);
        }
    }

    /// For a zone that finds the memory, or the cap, used up by arenas that cannot serve it. One arena
    /// in the narrowest reach, for the largest load, can serve every zone.
    #[cold]
    pub(super) fn merge_zones(&self, supply: Supply<'_>, shape: Shape) {
        let held = self.hold();
        let (mut up_to, mut size) = (u64::MAX, 0);
        for zone in held.zones.iter() {
            (up_to, size) = (up_to.min(zone.reach.up_to), size.max(zone.largest_load()));
        }
        let worth_trying = held.all_arenas() != 0 && self.pages_for(size) <= self.zone_limit();
        drop(held);
        let reach = &Reach::up_to(up_to, self.bus_offset, self.page_size);
        let mut attempt = || {
            let block = Shape { size, ..shape };
            let _ = self.grow(Supply { reach, ..supply }, block);
            self.hold().could_hold(supply.zone.arenas.get(), block)
        };
        if worth_trying {
            self.make_room(true, &mut attempt, &mut || ());
        }
    }

    /// Returns whether nothing is owed any more.
    pub(super) fn restore_zones(&self, may_sleep: bool) -> bool {
        loop {
            let held = self.hold();
            let Some(zone) = self.zones.iter().find(|zone| zone.shrunk.take()) else {
                let unpaid = held.zones.iter().filter(|zone| zone.owed.get().is_some());
                return unpaid.map(|zone| zone.shrunk.set(true)).count() == 0;
            };
            let Some(block) = zone.owed.get().or(zone.essential()) else {
                continue;
            };
            zone.users.update(|count| count + 1);
            drop(held);
            let pointer = zone.into();
            // SAFETY: we have just become a user.
            let _leave = OnDrop(|| unsafe { self.leave_zone(pointer, None) });
            // The zone's tags may have gone, so their filters must not be asked.
            let reach = &Reach::up_to(zone.reach.up_to, self.bus_offset, self.page_size);
            let snoops = false;
            let _ = self.grow(
                Supply {
                    zone,
                    reach,
                    snoops,
                    may_sleep,
                },
                block,
            );
            let held = self.hold();
            (zone.owed).update(|owed| owed.filter(|&it| !held.could_hold(zone.arenas.get(), it)));
        }
    }
}

impl Held<'_> {
    /// Takes out the newest idle arena that nobody waits for.
    fn evict(&self, mut candidates: Arenas, even_if_essential: bool) -> Option<Box<Arena>> {
        candidates &= self.all_arenas() & !self.contested();
        loop {
            let place = candidates.checked_ilog2()?;
            let one: Arenas = 1 << place;
            candidates ^= one;
            let is_idle = |it: &Arena| it.books(self, When::Now).free_pages() == it.pages;
            let users = || {
                (self.zones.iter()).filter(|it| it.arenas.get() & one != 0 && it.demand.get() != 0)
            };
            // Memory above a window could not be asked for again.
            let can_spare = |zone: &Zone| {
                self.loss(zone, one).is_none() || (even_if_essential && zone.reach.beyond.is_none())
            };
            if self.arenas_in(one).all(is_idle) && users().all(can_spare) {
                for zone in users() {
                    zone.shrunk.set(true);
                    zone.owed.update(|owed| owed.or(self.loss(zone, one)));
                }

                return self.remove_arena(place);
            }
        }
    }

    /// What the zone could no longer hold without these arenas.
    fn loss(&self, zone: &Zone, lost: Arenas) -> Option<Shape> {
        (self.provision(zone)).filter(|&block| !self.could_hold(zone.arenas.get() & !lost, block))
    }

    /// What the zone must stay able to hold: its essential load, or if it has no room for that, any.
    #[inline(never)]
    pub(super) fn provision(&self, zone: &Zone) -> Option<Shape> {
        let essential = zone.essential()?;
        let blocks = [essential, essential.sized(1)];
        blocks
            .into_iter()
            .find(|&it| self.could_hold(zone.arenas.get(), it))
    }
}
