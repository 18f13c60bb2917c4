//! Where a block may start.

/// What a block of addresses must look like.
///
/// A block that fits between two multiples of `boundary` lies between them; a larger one starts at
/// a multiple. Either way it is cut into the same segments wherever it is placed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    /// Not zero.
    pub(crate) size: u64,
    /// A power of two.
    pub(crate) alignment: u64,
    /// A power of two, or 0 for none.
    pub(crate) boundary: u64,
}

impl Shape {
    /// The lowest start for the block within `first..=last`.
    #[inline(never)]
    pub(crate) fn place(&self, first: u64, last: u64) -> Option<u64> {
        let mut start = align_up(first, self.alignment)?;
        if self.boundary != 0 && self.size > self.boundary - (start & (self.boundary - 1)) {
            start = align_up(start, self.boundary)?;
        }
        (start.checked_add(self.size - 1)? <= last).then_some(start)
    }

    /// A number of addresses that hold the block wherever they start.
    pub(crate) fn sure_fit(&self) -> u64 {
        let skipped = (self.alignment - 1).saturating_add(self.size.min(self.boundary));
        self.size.saturating_add(skipped)
    }
}

/// The next multiple of a power of two.
pub(crate) fn align_up(value: u64, alignment: u64) -> Option<u64> {
    Some(value.checked_add(alignment - 1)? & !(alignment - 1))
}
