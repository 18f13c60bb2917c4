//! From any source to physical runs.

use core::ptr::NonNull;

use crate::{
    Error, PhysAddr,
    port::Platform,
    source::{Fragment, Place, Source, total_len},
};

/// A source with its type erased, so that the planners are compiled once.
pub(crate) trait Walk {
    /// Visits each fragment that is not empty.
    fn walk(&mut self, visit: &mut dyn FnMut(Fragment) -> Result<(), Error>) -> Result<(), Error>;

    fn total_len(&mut self) -> usize;
}

impl<S: Source> Walk for S {
    fn walk(&mut self, visit: &mut dyn FnMut(Fragment) -> Result<(), Error>) -> Result<(), Error> {
        self.fragments()
            .filter(|it| !it.is_empty())
            .map(Fragment::exposed)
            .try_for_each(visit)
    }

    fn total_len(&mut self) -> usize {
        total_len(self)
    }
}

impl Fragment {
    /// The start and length of the physical run that this fragment, which is not empty, begins with.
    pub(super) fn first_run(&self, platform: &dyn Platform) -> Result<(PhysAddr, usize), Error> {
        let run = match self.place {
            Place::Virtual(pointer) => platform.translate(pointer, self.len()),
            Place::Foreign(space, address) => platform.translate_in(space, address, self.len()),
            Place::Physical(start) => crate::port::Run::new(start, self.len()),
        };
        let run = run.map(|run| (run.start, run.len.get().min(self.len())));
        run.filter(|(start, len)| start.0.checked_add(*len as u64 - 1).is_some())
            .ok_or_else(|| self.unmapped())
    }

    /// Where the CPU finds the start of this fragment, and how many of its bytes follow there.
    pub(super) fn first_window(&self, platform: &dyn Platform) -> Result<(*mut u8, usize), Error> {
        if let Place::Virtual(pointer) = self.place {
            return Ok((pointer, self.len()));
        }
        let (start, len) = self.first_run(platform)?;
        let page_size = platform.page_size();
        let rest_of_page = page_size - (start.0 as usize & (page_size - 1));
        let pointer = platform.to_virtual(start).map(NonNull::as_ptr);
        Ok((
            pointer.ok_or_else(|| self.unmapped())?,
            len.min(rest_of_page),
        ))
    }

    /// Whether either end lies inside a cache line.
    pub(super) fn shares_a_line(&self, cache_line: usize) -> bool {
        (self.address() as usize | self.len()) & (cache_line - 1) != 0
    }

    pub(super) fn unmapped(&self) -> Error {
        let address = self.address();
        Error::Unmapped { address }
    }
}
