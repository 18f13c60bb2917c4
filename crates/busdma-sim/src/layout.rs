//! Where things lie in a machine's address space.

/// Allocations come from here, lowest first, so that one small pool serves tags of any reach.
pub(crate) const LOW_MEMORY: (u64, u64) = (1 << 20, 1 << 30);
/// Or from here, for a tag that reaches nothing lower.
pub(crate) const SPARE_MEMORY: (u64, u64) = (1 << 46, (1 << 46) + (1 << 30));
/// The last address of the memory that an encrypted guest shares with devices.
pub(crate) const SHARED_UP_TO: u64 = LOW_MEMORY.1 - 1;
/// The process's own pages lie from here up, in bands of this many.
pub(crate) const HIGH_MEMORY: u64 = 4 << 30;
pub(crate) const BAND: u64 = 1 << 20;
/// Where a Raspberry Pi's devices find memory.
pub(crate) const BUS_OFFSET: u64 = 0xc000_0000;
