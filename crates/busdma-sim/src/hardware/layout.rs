//! Where things lie in a machine's address space.

/// Allocations come from here, lowest first, so that one small pool serves tags of any reach.
pub(crate) const LOW_MEMORY: (u64, u64) = (1 << 20, 1 << 30);
/// Or from here, for a tag that reaches nothing lower.
pub(crate) const SPARE_MEMORY: (u64, u64) = (1 << 46, (1 << 46) + (1 << 30));
/// On `direct` they come first from here, where an address that is cut to 32 bits leads to nothing.
pub(crate) const UPPER_MEMORY: (u64, u64) = (5 << 30, 6 << 30);
/// The process's own pages lie from here up, in bands of this many.
pub(crate) const HIGH_MEMORY: u64 = UPPER_MEMORY.1;
pub(crate) const BAND: u64 = 1 << 20;
/// Where a Raspberry Pi's devices find memory.
pub(crate) const BUS_OFFSET: u64 = 0xc000_0000;
/// What a device finds in memory that no sync has brought up to date.
pub(crate) const STALE: u8 = 0xa5;
