//! Space that only one tag can use: an arena of its own, cut from a shared one.

use alloc::boxed::Box;
use core::ptr::NonNull;

use super::{
    Account, Arenas, Extent, Need, Pool,
    arena::{Arena, Origin, When},
    growth::Supply,
};
use crate::{
    Error,
    limits::Reach,
    port::Lock,
    support::{OnDrop, heap::try_box},
};

impl Pool {
    /// Sets aside room for one load, until the account is closed. It fails sooner than leave the maps of
    /// another tag with no room for theirs. The tag is not shared yet.
    pub(crate) fn reserve(&self, account: &Account, reach: &Reach) -> Result<(), Error> {
        let profile = &account.profile;
        self.add_demand(Lock::take(self.platform()), account, || reach)?;
        if profile.grows_on_demand {
            return Ok(());
        }
        let (held, zone) = self.hold_zone(account, reach)?;
        account.member.reserves.set(true);
        drop(held);
        let (supply, _resizing) = (Supply::of(account, zone, reach), self.resize());
        let sizes = [profile.appetite.usual, profile.appetite.least];
        let [usual, least] = sizes.map(|size| self.pages_for(size as u64));
        for pages in [usual, least] {
            let mut arena = try_box(Arena::new(pages, self.page_size)?)?;
            let carve = || self.carve(account, pages);
            let grow = || {
                let has_room = pages <= self.hold().room();
                has_room && self.allocate(supply, profile.shape, pages, None).is_ok()
            };
            let Some(extent) = carve().or_else(|| grow().then(carve)?) else {
                continue;
            };
            arena.furnish(Origin::Arena(extent), self.bus_offset);
            let (held, arena) = (self.hold(), NonNull::from(Box::leak(arena)));
            account.reservation.set(Some(arena));
            // SAFETY: it is new, and `release` takes it off the list.
            unsafe { held.reservations.insert(arena.as_ref(), None) };
            let owed = zone.owed.get();
            drop(held);
            // Only a member can ask for memory above a window.
            let _ = owed.map(|block| self.grow(supply, block));
            if self.restore_zones(true) {
                return Ok(());
            }
            self.release(account);
        }
        Err(match self.capacity(account, false) {
            capacity if capacity < least => Error::PoolTooSmall {
                pages: least,
                capacity,
            },
            _ => Error::WouldWait { pages: least },
        })
    }

    /// Each zone is then owed the room that it had for its other tags.
    fn carve(&self, account: &Account, pages: usize) -> Option<Extent> {
        let held = self.hold().with_leases_recalled(Some(account));
        let need = Need::whole(pages * self.page_size);
        let extent = held.find(account, Arenas::MAX, need, When::Now)?.first;
        for zone in held.zones.iter() {
            zone.owed.update(|owed| owed.or(held.provision(zone)));
            zone.shrunk.set(zone.owed.get().is_some());
            zone.covered.set(0);
        }
        extent.flip(&held, When::Now);
        extent.flip(&held, When::WhenIdle);
        drop(held);
        extent.forget_users();
        Some(extent)
    }

    /// The tag has no maps.
    fn release(&self, account: &Account) {
        let held = self.hold();
        // SAFETY: it is a leaked box on that list, and no claim is left to use it.
        let arena = account.reservation.take().map(|it| unsafe {
            held.reservations.remove(it.as_ref());
            Box::from_raw(it.as_ptr())
        });
        if let Some(Origin::Arena(extent)) = arena.as_ref().and_then(|it| it.origin.take()) {
            extent.flip(&held, When::Now);
            extent.flip(&held, When::WhenIdle);
        }
        held.serve();
    }

    /// For a tag that is going. It has no maps.
    pub(crate) fn close(&self, account: &Account) {
        let Some(zone) = account.zone.get() else {
            return;
        };
        // SAFETY: the account was a member.
        let _leave = OnDrop(|| unsafe { self.leave_zone(zone, Some(&account.member)) });
        // Only its own thread changes the count now.
        if account.member.maps.get() != 0 {
            self.hold().remove_demand(account);
            self.release(account);
        }
    }
}
