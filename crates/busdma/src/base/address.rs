//! Bus and physical addresses. Virtual addresses are pointers.

use core::fmt;

macro_rules! address {
    ($(#[$attribute:meta])* $name:ident) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(transparent)]
        pub struct $name(pub u64);

        impl $name {
            /// The highest address.
            pub const MAX: Self = Self(u64::MAX);

            /// The address `bytes` further on, wrapping at the top of the address space.
            #[must_use]
            pub const fn offset(self, bytes: usize) -> Self {
                Self(self.0.wrapping_add(bytes as u64))
            }
        }

        impl From<$name> for u64 {
            fn from(address: $name) -> u64 {
                address.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:#x}", self.0)
            }
        }

        impl fmt::LowerHex for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::LowerHex::fmt(&self.0, f)
            }
        }

        impl fmt::UpperHex for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::UpperHex::fmt(&self.0, f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({self})", stringify!($name))
            }
        }
    };
}

address! {
    /// An address as a device sees it. It has 64 bits on every target.
    #[doc(alias = "bus_addr_t")]
    BusAddr
}

address! {
    /// An address as the CPU's memory system sees it, after the MMU.
    PhysAddr
}

/// Contiguous bytes on the bus: one entry of a scatter/gather list.
#[doc(alias = "bus_dma_segment_t")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Segment {
    /// Where the device finds the first byte.
    pub addr: BusAddr,
    /// The length in bytes. A load never gives an empty segment.
    pub len: usize,
}

// A device can reach more memory than a 32-bit CPU can point to.
const _: () = assert!(BusAddr(0xffff_ffff).offset(1).0 == 1 << 32);
