//! A load's calls on the pool: borrowing pages, and giving them back.

use core::ptr::NonNull;

use super::{
    arena::Block,
    locked::{Announce, Locked, Pool, Queue},
    zone::{Lender, Loan, Terms, state},
};
use crate::{
    base::Error,
    port::{CacheOp, Run},
};

impl Loan {
    /// Starts a loan of `blocks`, which take `pages`. Returns whether the map's parked page has served it.
    /// If not, and it needs pages or a turn, [`Pool::borrow`] follows.
    ///
    /// # Safety
    ///
    /// The caller is the only user of the loan, which holds nothing. The blocks stay in place until
    /// [`Pool::give_back`], and the caller leaves them alone during the pool's calls and while the loan
    /// waits. Of what the pool fills in, it may change only the address.
    #[inline]
    pub(crate) unsafe fn unpark(&self, blocks: NonNull<[Block]>, pages: usize) -> bool {
        self.blocks.set(Some(blocks));
        self.pages.set(pages);
        let is_served = pages == 1 && self.shift(state::PARKED, state::UNPARKED);
        if is_served {
            // Once a load is planned, a block's length says only how many pages it has.
            self.with_blocks(|blocks| blocks[0] = self.kept.get());
            self.lender.set(Lender::Zone);
        }
        is_served
    }
}

impl Pool {
    /// Fills in a loan's blocks with pages that hold no other tag's bytes. Returns whether it has done so
    /// now. If not, the loan has joined `queue`.
    ///
    /// # Safety
    ///
    /// [`Loan::unpark`] has just returned false, and its conditions still hold.
    pub(crate) unsafe fn borrow(
        &self,
        loan: &Loan,
        queue: Option<&dyn Queue>,
        bus: &dyn Announce,
    ) -> Result<bool, Error> {
        let is_served = {
            let pool = self.lock(bus);
            loan.borrow_now(queue.is_some()) || pool.run_short(loan, queue)?
        };
        (is_served && loan.is_foreign.get()).then(|| self.clear_foreign(loan));
        Ok(is_served)
    }

    /// Zeroes the pages that another tag has used, so that no device or driver sees that tag's bytes.
    #[cold]
    fn clear_foreign(&self, loan: &Loan) {
        let (terms, owner) = (&loan.account().terms, loan.account().balance.owner.get());
        // SAFETY: the loan has been served, and only its map's user calls this.
        let clear = |it: &Block| unsafe { it.hand_to(owner, |at| self.clear(it, at, terms)) };
        loan.with_blocks(|blocks| blocks.iter().for_each(clear));
    }

    /// # Safety
    ///
    /// The page at `offset` is within the block, and nothing else uses it.
    unsafe fn clear(&self, block: &Block, offset: usize, terms: &Terms) {
        let (start, len) = (terms.reach.physical(block.address), 1 << self.page_shift);
        // SAFETY: the caller has the page to itself, and cleaning loses nothing.
        unsafe {
            block.memory.add(offset).write_bytes(0, len);
            if let Some(run) = Run::new(start.offset(offset), len).filter(|_| !terms.snoops) {
                self.platform().maintain(CacheOp::CleanAndInvalidate, run);
            }
        }
    }

    /// Makes the pages of a loan whose turn has come fit for use. The caller then ends the turn.
    pub(crate) fn accept(&self, loan: &Loan, bus: &dyn Announce) -> Result<(), Error> {
        if loan.lender.get() == Lender::Nobody {
            let _pool = self.lock(bus);
            return Err(loan.too_large());
        }
        loan.is_foreign.get().then(|| self.clear_foreign(loan));
        Ok(())
    }

    /// Ends a loan that is not waiting.
    pub(crate) fn give_back(&self, loan: &Loan, bus: &dyn Announce) {
        if !loan.shift(state::UNPARKED, state::PARKED)
            && let Some(zone) = loan.zone()
        {
            let pool = self.lock(bus);
            zone.take_back(loan);
            (!zone.line.is_empty()).then(|| pool.serve(zone));
        }
    }
}

impl Locked<'_> {
    /// Grows the pool for a load that its tag has not foreseen, or else queues or refuses that load.
    #[cold]
    fn run_short(&self, loan: &Loan, queue: Option<&dyn Queue>) -> Result<bool, Error> {
        let (zone, account, pages) = (self.expect(loan)?, loan.account(), loan.pages.get());
        if loan.borrow_now(queue.is_some()) {
            return Ok(true);
        }
        if zone.is_short() && !self.must_grow.replace(true) {
            self.has_work.set(true);
        }
        if zone.is_hopeless(loan, !account.has_waiters() && zone.line.is_empty()) {
            return Err(loan.too_large());
        }
        let Some(queue) = queue else {
            let space = self.space(account);
            return Err(Error::WouldWait { pages, space });
        };
        queue.join(self, zone, loan);
        Ok(false)
    }

    /// The pool's pages, and how many of them loads hold.
    pub(crate) fn pages(&self) -> (usize, usize) {
        let (mut pages, mut idle) = (0, 0);
        for zone in self.zones.iter() {
            (pages, idle) = (pages + zone.arenas.pages.get(), idle + zone.idle_pages());
            for own in zone.accounts.iter().map(|it| &it.balance.own) {
                (pages, idle) = (pages + own.pages.get(), idle + own.free.get());
            }
        }
        (pages, pages - idle)
    }
}
