//! Which way the data flows, and the syncs that go with it.

/// What a device may do with a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// The device only reads memory: a packet is sent, or a disk is written.
    #[doc(alias = "BUS_DMA_NOWRITE")]
    ToDevice,
    /// The device only writes memory: a packet is received, or a disk is read.
    FromDevice,
    /// The device reads and writes memory.
    Bidirectional,
}

impl Direction {
    /// Whether the device may read the memory.
    pub const fn device_reads(self) -> bool {
        !matches!(self, Self::FromDevice)
    }

    /// Whether the device may write the memory.
    pub const fn device_writes(self) -> bool {
        !matches!(self, Self::ToDevice)
    }
}

bitflags::bitflags! {
    /// What a sync does. As on the manual page, "read" and "write" are the driver's view of the
    /// transfer: in a read the device writes memory.
    ///
    /// Combine PRE operations or POST operations, not both.
    #[doc(alias = "bus_dmasync_op_t")]
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub struct SyncOps: u32 {
        /// Before the device writes memory.
        const PREREAD = 1;
        /// After the device has written memory, before the CPU reads it.
        const POSTREAD = 2;
        /// After the CPU has written memory, before the device reads it.
        const PREWRITE = 4;
        /// After the device has read memory.
        const POSTWRITE = 8;
        /// With `PREREAD` alone: the buffer's old bytes do not matter, so none are copied into bounce
        /// space. [`Fill`](crate::Fill) says what the bytes hold if the device does not write them.
        #[doc(alias = "BUS_DMASYNC_FILL")]
        const FILL = 0x10;
    }
}

impl SyncOps {
    /// Both PRE operations, as for a ring.
    pub const PRE: Self = Self::PREREAD.union(Self::PREWRITE);
    /// Both POST operations.
    pub const POST: Self = Self::POSTREAD.union(Self::POSTWRITE);

    pub(crate) const READS: Self = Self::PREREAD.union(Self::POSTREAD);

    /// The operations that hand the bytes of a transfer to the device.
    pub const fn before(direction: Direction) -> Self {
        match direction {
            Direction::ToDevice => Self::PREWRITE,
            Direction::FromDevice => Self::PREREAD,
            Direction::Bidirectional => Self::PRE,
        }
    }

    /// The operations that take them back.
    pub const fn after(direction: Direction) -> Self {
        match direction {
            Direction::ToDevice => Self::POSTWRITE,
            Direction::FromDevice => Self::POSTREAD,
            Direction::Bidirectional => Self::POST,
        }
    }
}
