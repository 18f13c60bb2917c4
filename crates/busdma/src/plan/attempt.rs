//! What is tried when a load has too many segments.

use super::{records::Plan, rules::Rules};
use crate::base::Error;

/// The most bytes that one load bounces. It keeps lengths within a block to 32 bits.
pub(super) const MOST_BOUNCED: usize = 1 << 30;

/// How hard a pass tries to save segments. Each is made only if the one before took too many.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Attempt {
    /// Behind an IOMMU, use only memory that is mapped already. Otherwise the same as `Pages`.
    First,
    /// Bounce only the parts of pages that cannot stay, each as a segment of its own. Any free pages will do.
    Pages,
    /// Join those of them that are neighbours in the load, which takes contiguous bounce space.
    Joined,
    /// Also bounce all of a fragment that is misaligned, shares a cache line or follows a bounced byte, and
    /// fill each segment.
    Whole,
    /// Bounce everything, back to back.
    Coalesced,
}

/// Why a pass has ended early.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stop {
    /// The array of segments is full.
    Segments,
    /// Bouncing only a misaligned head would leave a gap in a page list.
    Gap,
    /// An array of records is full.
    Records,
    /// The load is too long, or has bytes that would have to bounce and may not.
    Refused,
    /// The records have more bytes than a load may bounce.
    TooMuchBounced,
    Unmapped(u64),
}

impl Attempt {
    /// What follows when a pass has stopped. Its arrays, which could not grow, are as it has left them.
    pub(crate) fn after(self, stop: Stop, rules: &Rules, plan: Plan) -> Result<Self, Error> {
        let (count, bounced) = (plan.0.len(), plan.1.map_or(0, |it| it.bounced));
        let (most, shift) = (rules.limits.sizes.max_segments, rules.limits.page_shift());
        let coalesces = rules.limits.coalesce && rules.may_bounce;
        Ok(match (self, stop) {
            (_, Stop::Unmapped(address)) => return Err(Error::Unmapped { address }),
            (_, Stop::Gap) | (Self::Joined, Stop::Segments | Stop::Records) => Self::Whole,
            (Self::First, _) if rules.is_translated => Self::Pages,
            (_, Stop::Refused) => return Err(Error::WouldBounce),
            (_, Stop::TooMuchBounced) => {
                let pages = ((bounced - 1) >> shift) + 1;
                let capacity = MOST_BOUNCED >> shift;
                return Err(Error::PoolTooSmall { pages, capacity });
            }
            (Self::First | Self::Pages, _) if bounced != 0 || stop == Stop::Records => Self::Joined,
            _ if self != Self::Coalesced && coalesces => Self::Coalesced,
            (_, Stop::Records) => {
                let (resource, limit) =
                    ("room for a load's pieces", rules.worst_case.copies as u64);
                return Err(Error::Exhausted { resource, limit });
            }
            _ => return Err(Error::too_many_segments(count + 1, most)),
        })
    }
}
