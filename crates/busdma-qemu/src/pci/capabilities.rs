//! The list of capabilities in configuration space.

use std::iter;

use busdma_device::Registers;

const FIRST: usize = 0x34;
/// As many as fit after the header, which ends a list that loops.
const MOST: usize = 48;

/// The offsets of those with this ID.
pub(super) fn find(configuration: &dyn Registers, id: u8) -> impl Iterator<Item = usize> {
    let link = |at| Some(usize::from(configuration.read8(at) & !3)).filter(|&next| next >= 0x40);
    let all = iter::successors(link(FIRST), move |at| link(at + 1)).take(MOST);
    all.filter(move |&at| configuration.read8(at) == id)
}
