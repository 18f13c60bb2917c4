//! How large each zone is. It follows what the maps that exist could use at once, so that loads need not
//! allocate. The platform's allocator runs without the lock, so each step looks at the zone again.

use alloc::boxed::Box;
use core::ptr;

use super::{
    arena::{Arena, Arenas},
    locked::Locked,
    zone::{Account, Loan, Zone},
};
use crate::{
    base::{BounceSpace, Error},
    limits::{Demand, Reach},
    port::{Caching, MemoryRequest},
    support::{OnDrop, Shape, try_box},
};

/// The size of a zone's first arena. Each later one doubles the zone.
const SMALLEST_ARENA: usize = 64 << 10;
/// A tag asks for a reserve of its largest load, rounded up to this so that usual loads leave none of it over.
const RESERVE: usize = 1 << 20;
/// The most pages that are counted for one tag's maps, so that a zone's sum does not overflow.
const MOST_WANTED: usize = 1 << (usize::BITS / 2);

impl Locked<'_> {
    /// Counts a new map in its tag's demand, and grows the zone to match. The loan must be closed with
    /// [`remove_map`](Self::remove_map), even if this fails.
    ///
    /// It fails only if the tag is left with no bounce space at all.
    pub(crate) fn add_map<'a>(&self, loan: &'a Loan) -> Result<&'a Zone, Error> {
        let (account, balance) = (loan.account(), &loan.account().balance);
        let zone = account.zone().map_or_else(|| self.open(account), Ok)?;
        loan.is_counted.set(true);
        if balance.maps.replace(balance.maps.get() + 1) == 0 {
            balance.demand.set(account.terms.demand);
        }
        if self.update_demand(zone, account) || self.resize(zone, None).is_ok() {
            return Ok(zone);
        }
        let mut outcome = Ok(());
        if zone.arenas.pages.get() < zone.largest.get().load {
            self.trim(Some(zone));
            outcome = self.resize(zone, None);
            self.regrow();
        }
        let has_space = zone.capacity(account) != 0;
        if has_space { Ok(()) } else { outcome }.map(|()| zone)
    }

    /// Counts a map that has not bounced before, and a load that is larger than its tag has foreseen.
    pub(super) fn expect<'a>(&self, loan: &'a Loan) -> Result<&'a Zone, Error> {
        let zone = loan.zone().map_or_else(|| self.add_map(loan), Ok)?;
        let (account, pages) = (loan.account(), loan.pages.get());
        let has_runs = pages > loan.with_blocks(|all| all.len());
        let run = if has_runs { pages } else { 1 };
        let seen = Demand::new(pages, pages, run, account.terms.shape);
        let before = account.balance.demand.get();
        let is_new = pages > before.load || run > before.run;
        if is_new && account.terms.grows && self.pool.cap.is_none_or(|cap| pages <= cap) {
            account.balance.demand.set(before.max(seen));
            self.update_demand(zone, account);
            // If the platform has too little, asking again says what there is.
            let _ = self.resize(zone, None);
        }
        Ok(zone)
    }

    /// Closes the loan of a map that is unloaded, and shrinks the zone if it has become much too large.
    pub(crate) fn remove_map(&self, loan: &Loan) {
        let Some(zone) = loan.zone() else { return };
        zone.end_parking(loan);
        loan.account().balance.maps.update(|maps| maps - 1);
        self.update_demand(zone, loan.account());
        if zone.wanted.get() < zone.shrinks_below.get() {
            let _ = self.resize(zone, None);
        } else if !zone.line.is_empty() {
            self.serve(zone);
        }
    }

    /// Records what an account's maps want, and sizes its reserve. Returns whether the zone is large
    /// enough as it is, and its reserves are within their budget.
    #[inline(never)]
    fn update_demand(&self, zone: &Zone, account: &Account) -> bool {
        let (balance, demand) = (&account.balance, account.balance.demand.get());
        let wanted = match balance.maps.get() {
            0 => 0,
            maps => (maps - 1).saturating_mul(demand.per_map).min(MOST_WANTED) + demand.load,
        };
        let unit = (RESERVE >> self.pool.page_shift).max(1);
        let asked = wanted.min(demand.load.next_multiple_of(unit));
        (zone.wanted).update(|sum| sum - balance.wanted.replace(wanted) + wanted);
        (zone.reserves_asked).update(|sum| sum - balance.asked.replace(asked) + asked);
        zone.update_quota(balance);
        let largest = zone.largest.get();
        largest.max(demand) == largest && zone.reserves_fit() && !zone.is_short()
    }

    /// The most pages in a zone whose largest load has so many. Without a cap that is 32 MiB, or enough
    /// to leave 16 MiB beside that load.
    fn limit(&self, largest_load: usize) -> usize {
        let half = (16 << 20) >> self.pool.page_shift;
        self.pool.cap.unwrap_or(half + largest_load.max(half))
    }

    /// Finds a zone's largest demand again, and its limit with it.
    #[inline(never)]
    fn survey(&self, zone: &Zone) -> usize {
        let with_maps = zone.accounts.iter().filter(|it| it.balance.maps.get() != 0);
        let demands = with_maps.map(|it| it.balance.demand.get());
        let largest = demands.fold(Demand::default(), Demand::max);
        zone.largest.set(largest);
        (zone.limit).set(self.limit(largest.load) - zone.set_aside.get());
        largest.load
    }

    pub(crate) fn space(&self, account: &Account) -> BounceSpace {
        let (own, zone) = (&account.balance.own, account.zone());
        let others = zone.map_or(0, |it| it.reserves_beside(account));
        let size = zone.map_or(0, |it| it.arenas.pages.get().saturating_sub(others));
        BounceSpace {
            free: zone.map_or(0, |it| it.idle_pages().saturating_sub(others)) + own.free.get(),
            size: size + own.pages.get(),
            allowed: size.max(zone.map_or(self.limit(0), |it| it.limit.get())) + own.pages.get(),
        }
    }

    /// Joins an account to the zone for its reach, which may be new.
    #[cold]
    fn open<'a>(&self, account: &'a Account) -> Result<&'a Zone, Error> {
        let is_same = |other: &Account| other.terms.reach.is_same_as(&account.terms.reach);
        loop {
            if let Some(zone) = account.zone() {
                return Ok(zone);
            }
            let same = (self.zones.iter()).find(|it| it.accounts.first().is_some_and(is_same));
            if let Some(zone) = same.or_else(|| self.zones.iter().find(|it| it.is_vacant())) {
                // SAFETY: it has no zone. It lies in its tag's allocation, whose drop calls `close`, and
                // the tag keeps the pool.
                unsafe { zone.admit(account, self.next_serial()) };
                continue;
            }
            let zone = self.unlocked(|| try_box(Zone::default()))?;
            // SAFETY: it is on no list, and is freed only with this one.
            unsafe { self.zones.insert(Box::leak(zone).into(), None) };
        }
    }

    /// For an account whose tag is being dropped.
    pub(crate) fn close(&self, account: &Account) {
        let Some(zone) = account.zone() else { return };
        self.shed(&account.balance.own, &|_| true);
        let set_aside = account.balance.set_aside.get();
        zone.set_aside.update(|sum| sum - set_aside);
        // SAFETY: `open` has put it on the list.
        unsafe { zone.accounts.remove(account) };
        if zone.accounts.is_empty() || set_aside != 0 {
            let _ = self.resize(zone, None);
        }
    }

    /// Gives an account an arena of its own for its largest load. Under a cap it makes do with as many pages
    /// as there is room for, from `capped.0` to `capped.1`. If this fails, the account must be closed.
    pub(crate) fn set_aside(&self, to: &Account, capped: (usize, usize)) -> Result<(), Error> {
        let (zone, terms, mut pages) = (self.open(to)?, &to.terms, to.terms.demand.load);
        if let Some(cap) = self.pool.cap {
            // Maps that exist keep room for their largest load, or half the cap.
            let others = self.survey(zone).min(cap.div_ceil(2));
            let capacity = zone.limit.get().saturating_sub(others);
            pages = capacity.clamp(capped.0, capped.1);
            if pages > capacity {
                return Err(Error::PoolTooSmall { pages, capacity });
            }
            to.balance.set_aside.set(pages);
            zone.set_aside.update(|sum| sum + pages);
            let _ = self.resize(zone, None);
            if zone.arenas.pages.get() > zone.limit.get() {
                let space = self.space(to);
                return Err(Error::WouldWait { pages, space });
            }
        }
        let shape = self.shape(pages, terms.demand.run_alignment);
        let arena = self.new_arena(terms.reach.clone(), terms.snoops, shape)?;
        to.balance.own.insert(arena);
        Ok(())
    }

    /// Adds and frees arenas until the zone has from what its maps want to twice that, or else only what
    /// it is to `keep`, and one arena holds its longest run. Returns the platform's last refusal.
    #[cold]
    #[inline(never)]
    fn resize(&self, zone: &Zone, keep: Option<usize>) -> Result<(), Error> {
        zone.resizers.update(|count| count + 1);
        let _finish = OnDrop(|| self.finish_resize(zone));
        let (load, is_capped) = (self.survey(zone), self.pool.cap.is_some());
        let target = &Target {
            pool: self,
            zone,
            keep,
        };
        if is_capped || zone.arenas.pages.get() > target.ceiling() {
            zone.sweep();
        }
        self.shed(&zone.arenas, &|arena| target.must_go_first(arena));
        // Each refusal halves what is asked for next, once it has been tried with no special alignment.
        let (mut most, mut alignment) = (usize::MAX, zone.largest.get().run_alignment);
        let (mut outcome, smallest) = (Ok(()), self.smallest_arena());
        loop {
            let kept = zone.arenas.iter().filter(|it| target.keeps(it));
            let (kept, ceiling) = (kept.map(|it| it.pages).sum::<usize>(), target.ceiling());
            let under_cap = zone.limit.get().saturating_sub(zone.arenas.pages.get());
            let room = (ceiling.min(most)).min(if is_capped { under_cap } else { most });
            let run = target.missing_run(alignment, None);
            let is_run = (1..=room).contains(&run);
            let pages = match is_run {
                true => smallest.min(room).max(run),
                false => (kept.max(smallest).min(room)).min(ceiling.saturating_sub(kept)),
            };
            // When the platform is nearly empty, its last crumbs go only to a zone that lacks one load.
            let has_enough = kept >= target.floor() || (most < smallest && kept >= load);
            if pages == 0 || (has_enough && !is_run) {
                break;
            }
            match self.add_arena(zone, pages, if is_run { alignment } else { 1 }) {
                Err(_) if is_run && alignment >> self.pool.page_shift > 1 => alignment = 1,
                Err(error) => (most, outcome) = (pages / 2, Err(error)),
                Ok(()) => {}
            }
        }
        self.shed(&zone.arenas, &|arena| target.can_spare(arena));
        zone.lacks_run.set(target.missing_run(1, None) != 0);
        outcome
    }

    /// Shares out the reserves, says when to look at the size again, and serves waiters.
    fn finish_resize(&self, zone: &Zone) {
        zone.resizers.update(|count| count - 1);
        let (pages, wanted) = (zone.arenas.pages.get(), zone.wanted.get());
        // Arenas that were busy are not tried again for each map that goes.
        let threshold = (pages * 3 / 8).min(wanted * 3 / 4) + 1;
        (zone.shrinks_below).set(threshold * usize::from(pages > self.smallest_arena()));
        zone.reserve_shift.set(0);
        while !zone.reserves_fit() {
            zone.reserve_shift.update(|shift| shift + 1);
        }
        (zone.accounts.iter()).for_each(|it| zone.update_quota(&it.balance));
        zone.is_tight.set(false);
        self.serve(zone);
    }

    fn smallest_arena(&self) -> usize {
        (SMALLEST_ARENA >> self.pool.page_shift).max(1)
    }

    fn shape(&self, pages: usize, alignment: u64) -> Shape {
        Shape {
            size: (pages as u64) << self.pool.page_shift,
            alignment: alignment.max(1 << self.pool.page_shift),
            boundary: 0,
        }
    }

    #[cold]
    fn add_arena(&self, zone: &Zone, pages: usize, alignment: u64) -> Result<(), Error> {
        if let Some(Account { terms, .. }) = zone.accounts.first() {
            let shape = self.shape(pages, alignment);
            (zone.arenas).insert(self.new_arena(terms.reach.clone(), terms.snoops, shape)?);
        }
        // Another thread may have grown the zone meanwhile, and a cap is never passed.
        let is_over = || zone.arenas.pages.get() > zone.limit.get() && self.pool.cap.is_some();
        self.shed(&zone.arenas, &|arena| arena.pages == pages && is_over());
        Ok(())
    }

    /// It has a reach of its own, since the tag that lent it may go while the lock is let go.
    fn new_arena(&self, reach: Reach, snoops: bool, shape: Shape) -> Result<Box<Arena>, Error> {
        self.unlocked(|| {
            let (pool, usable) = (self.pool, &{ reach });
            let request = MemoryRequest {
                usable,
                shape,
                caching: Caching::Normal,
                snoops,
                may_sleep: false,
            };
            Arena::new(&pool.machine, &request, usable.offset, pool.page_shift)
        })
    }

    /// Frees the idle arenas that `may_go` accepts, largest first.
    #[inline(never)]
    fn shed(&self, arenas: &Arenas, may_go: &dyn Fn(&Arena) -> bool) {
        while let Some(arena) = arenas.remove_idle(may_go) {
            self.unlocked(|| { arena }.free(self.pool.platform()));
        }
    }

    /// Leaves zones only the arenas that are in use, and room for their largest load. One in which loads
    /// wait has nothing to spare.
    pub(crate) fn trim(&self, except: Option<&Zone>) {
        let may_trim =
            |it: &&Zone| it.line.is_empty() && except.is_none_or(|not| !ptr::eq(*it, not));
        for zone in self.zones.iter().filter(may_trim) {
            let load = self.survey(zone).min(zone.limit.get());
            // If the platform could not give that load its pages, one is all that is worth keeping.
            let has_load = zone.arenas.pages.get() >= load || zone.resizers.get() != 0;
            let _ = self.resize(zone, Some(if has_load { load } else { 1 }));
        }
    }

    /// Grows each zone that has less than its maps want.
    pub(crate) fn regrow(&self) {
        self.must_grow.set(false);
        let short = self.zones.iter().filter(|zone| zone.is_short());
        short.for_each(|zone| _ = self.resize(zone, None));
    }
}

/// The size that a zone should have. Its demand is read again for each answer, since the lock is let go between steps.
struct Target<'a> {
    pool: &'a Locked<'a>,
    zone: &'a Zone,
    keep: Option<usize>,
}

impl Target<'_> {
    fn floor(&self) -> usize {
        let wanted = self.zone.wanted.get().min(self.zone.limit.get());
        wanted.min(self.keep.unwrap_or(wanted))
    }

    #[inline(never)]
    fn ceiling(&self) -> usize {
        let least = self.pool.smallest_arena() * usize::from(!self.zone.accounts.is_empty());
        let fitting = least.max(2 * self.zone.wanted.get());
        (self.keep).map_or(fitting.min(self.zone.limit.get()), |_| self.floor())
    }

    /// An idle arena that is too large by itself is replaced.
    fn keeps(&self, arena: &Arena) -> bool {
        !arena.is_idle() || arena.pages <= self.ceiling()
    }

    /// The zone's longest run, if no arena that is kept, but for one, could hold it. Otherwise 0.
    #[inline(never)]
    fn missing_run(&self, alignment: u64, except: Option<&Arena>) -> usize {
        let run = self.zone.largest.get().run.min(self.zone.limit.get());
        let shape = self.pool.shape(run.max(1), alignment);
        let counts = |it: &Arena| except.map_or(self.keeps(it), |gone| !ptr::eq(it, gone));
        let is_held = (self.zone.arenas.iter()).any(|it| counts(it) && it.could_hold(shape));
        run * usize::from(!is_held)
    }

    /// Arenas are added before others are freed, unless the point is to free memory, or a cap is in the way.
    fn must_go_first(&self, arena: &Arena) -> bool {
        let (zone, is_capped) = (self.zone, self.pool.pool.cap.is_some());
        let run = self.missing_run(zone.largest.get().run_alignment, None);
        (self.keep.is_some() && !self.keeps(arena))
            || (is_capped && zone.arenas.pages.get() + run > zone.limit.get())
    }

    fn can_spare(&self, arena: &Arena) -> bool {
        let (pages, largest) = (self.zone.arenas.pages.get(), self.zone.largest.get());
        let is_needed =
            arena.pages >= largest.run && self.missing_run(largest.run_alignment, Some(arena)) != 0;
        pages > self.ceiling() && pages - arena.pages >= self.floor() && !is_needed
    }
}
