//! Which way the data flows, as a type.

use crate::{
    base::{Direction, SyncOps},
    source::{Buffer, BufferMut},
};

/// A direction in which a buffer of type `B` may be loaded. Sealed.
#[diagnostic::on_unimplemented(
    message = "`{B}` cannot be loaded in the direction `{Self}`",
    note = "`ToDevice` takes any `Buffer`; `FromDevice`, `Fill` and `Bidirectional` need a `BufferMut`"
)]
pub trait DirectionFor<B>: sealed::Sealed<B> + Copy + Send + Sync + 'static {
    /// The direction as a value.
    const DIRECTION: Direction;
}

pub(super) mod sealed {
    pub trait Sealed<B> {
        /// The syncs that hand a buffer to the device.
        const BEFORE: super::SyncOps;
    }
}

macro_rules! direction {
    ($name:ident, $buffer:ident) => {
        #[doc = concat!("[`Direction::", stringify!($name), "`] as a type.")]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub struct $name;

        impl<B: $buffer> sealed::Sealed<B> for $name {
            const BEFORE: SyncOps = SyncOps::before(Direction::$name);
        }

        impl<B: $buffer> DirectionFor<B> for $name {
            const DIRECTION: Direction = Direction::$name;
        }
    };
}

direction!(ToDevice, Buffer);
direction!(FromDevice, BufferMut);
direction!(Bidirectional, BufferMut);

/// [`FromDevice`], for a buffer whose old bytes do not matter. That saves copying them into bounce space.
///
/// It suits a disk, which fills the whole buffer, and a network card, whose transfers end with
/// [`finish_first`](crate::Transfer::finish_first). Bytes that are taken back though the device did not
/// write them are the buffer's old ones, zeros, or those of an earlier load on the same tag. They are
/// never uninitialised, and never another tag's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fill;

impl<B: BufferMut> sealed::Sealed<B> for Fill {
    const BEFORE: SyncOps = SyncOps::PREREAD.union(SyncOps::FILL);
}

impl<B: BufferMut> DirectionFor<B> for Fill {
    const DIRECTION: Direction = Direction::FromDevice;
}
