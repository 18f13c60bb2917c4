//! `Debug` for a type that holds closures, or more than a reader wants to see.

/// Implements `Debug` to show only the fields that are named, and what the named methods return.
macro_rules! impl_debug {
    ($name:ident $(<$($generic:tt),+>)? $(: $($field:ident $(($($argument:expr)?))?),+)?) => {
        impl$(<$($generic),+>)? core::fmt::Debug for $name$(<$($generic),+>)? {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.debug_struct(stringify!($name))
                    $($(.field(stringify!($field), &self.$field$(($($argument)?))?))+)?
                    .finish_non_exhaustive()
            }
        }
    };
}
pub(crate) use impl_debug;
