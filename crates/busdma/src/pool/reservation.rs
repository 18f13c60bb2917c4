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
    support::{OnDrop, heap::try_box},
};

impl Pool {
    /// Sets aside room for one load, until the account is closed. The tag is not shared yet.
    pub(crate) fn reserve(&self, account: &Account, reach: &Reach) -> Result<(), Error> {
        let profile = &account.profile;
        self.add_demand(account, reach)?;
        account.reserves.set(true);
        if profile.grows_on_demand {
            return Ok(());
        }
        let supply = Supply::of(account, self.hold_zone(account, reach)?.1, reach);
        let sizes = [profile.appetite.usual, profile.appetite.least];
        let [usual, least] = sizes.map(|size| self.pages_for(size as u64));
        for pages in [usual, least] {
            let mut arena = try_box(Arena::new(pages, self.page_size)?)?;
            let carve = || self.carve(account, pages);
            let grow = || {
                let has_room = pages <= self.hold().room();
                has_room && self.allocate(supply, profile.shape, pages, None).is_ok()
            };
            if let Some(extent) = carve().or_else(|| grow().then(carve)?) {
                arena.furnish(Origin::Arena(extent), self.bus_offset);
                let held = self.hold();
                let arena = NonNull::from(Box::leak(arena));
                account.reservation.set(Some(arena));
                // SAFETY: it is new, and `close` takes it off the list.
                unsafe { held.reservations.insert(arena.as_ref(), None) };
                let essential = supply.zone.essential.get();
                held.serve(None);
                // The other tags must still have room for their own loads.
                let _ = self.grow(supply, essential);
                return Ok(());
            }
        }
        Err(match self.capacity(account, false) {
            capacity if capacity < least => Error::PoolTooSmall {
                pages: least,
                capacity,
            },
            _ => Error::WouldWait { pages: least },
        })
    }

    fn carve(&self, account: &Account, pages: usize) -> Option<Extent> {
        let held = self.hold().with_leases_recalled(Some(account));
        let need = Need::whole(pages * self.page_size);
        let extent = held.find(account, Arenas::MAX, need, When::Now)?.first;
        extent.flip(&held, When::Now);
        extent.flip(&held, When::WhenIdle);
        held.has_shrunk.set(true);
        drop(held);
        extent.forget_users();
        Some(extent)
    }

    /// For a tag that is going. It has no maps.
    pub(crate) fn close(&self, account: &Account) {
        let Some(zone) = account.zone.get() else {
            return;
        };
        // SAFETY: the account was a member.
        let _leave = OnDrop(|| unsafe { self.leave_zone(zone) });
        if account.reserves.get() {
            let held = self.hold();
            held.remove_demand(account);
            // SAFETY: it is a leaked box on that list, and no claim is left to use it.
            let arena = account.reservation.take().map(|it| unsafe {
                held.reservations.remove(it.as_ref());
                Box::from_raw(it.as_ptr())
            });
            if let Some(Origin::Arena(extent)) = arena.as_ref().and_then(|it| it.origin.take()) {
                extent.flip(&held, When::Now);
                extent.flip(&held, When::WhenIdle);
            }
            held.serve(None);
        }
    }
}
