//! Which way the data flows, as a value and as a type.

use crate::{Buffer, BufferMut};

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

/// A direction in which a buffer of type `B` may be loaded. Sealed.
#[diagnostic::on_unimplemented(
    message = "`{B}` cannot be loaded in the direction `{Self}`",
    note = "`ToDevice` takes any `Buffer`; `FromDevice` and `Bidirectional` need a `BufferMut`"
)]
pub trait DirectionFor<B>: sealed::Sealed<B> + Copy + Send + Sync + 'static {
    /// The direction as a value.
    const DIRECTION: Direction;
}

mod sealed {
    pub trait Sealed<B> {}
}

macro_rules! direction {
    ($name:ident, $buffer:ident) => {
        #[doc = concat!("[`Direction::", stringify!($name), "`] as a type.")]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub struct $name;

        impl<B> sealed::Sealed<B> for $name where B: $buffer {}

        impl<B: $buffer> DirectionFor<B> for $name {
            const DIRECTION: Direction = Direction::$name;
        }
    };
}

direction!(ToDevice, Buffer);
direction!(FromDevice, BufferMut);
direction!(Bidirectional, BufferMut);
