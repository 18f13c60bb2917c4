//! The planner: fragments in, segments and records out.
//!
//! Planning takes no resources, so a load that fails here holds nothing, and nothing reads the source
//! afterwards. A bounced segment gets an offset in a block that does not exist yet. Behind an IOMMU, one
//! that stays gets an offset in a range of addresses that does not exist yet.
//!
//! | File | Job |
//! |---|---|
//! | `planner` | The loop over a source's runs |
//! | `attempt` | What is tried when a load has too many segments |
//! | `step` | Of a run that is not a segment as it stands, which bytes stay, and where they are cut |
//! | `bounce` | Where bounced bytes go |
//! | `rules`, `records` | What the planner is given, and what it writes beside the segments |

#![forbid(unsafe_code)]

mod attempt;
mod bounce;
mod planner;
mod records;
mod rules;
mod step;

pub(crate) use attempt::{Attempt, Stop};
pub(crate) use planner::plan;
pub(crate) use records::{Copy, MappedRun, Plan, Records};
pub(crate) use rules::Rules;
