//! Copying items to and from memory that a device may be using at that moment.

use core::{ops::Range, ptr};

use zerocopy::FromZeros;

use crate::{Error, support::within};

const WORD: usize = size_of::<usize>();

/// The accessors of [`Memory`](crate::Memory) and [`Object`](crate::Object), which each have a method
/// `locate(start, count)` for the memory that holds those items and their offset in it.
macro_rules! item_accessors {
    () => {
        /// What the device has left in an item.
        ///
        /// # Errors
        ///
        /// [`Error::OutOfRange`].
        #[inline]
        #[track_caller]
        pub fn read(&self, index: usize) -> Result<T, Error> {
            self.read_field(index, |item| item)
        }

        /// Reads the items from `start` on.
        ///
        /// # Errors
        ///
        /// [`Error::OutOfRange`].
        #[inline]
        #[track_caller]
        pub fn read_slice(&self, start: usize, items: &mut [T]) -> Result<(), Error> {
            let (memory, offset) = self.locate(start, items.len())?;
            // SAFETY: `locate` has checked the range.
            unsafe { memory.read_bytes(offset, items.as_mut_bytes()) }
        }

        /// Reads one field of an item. `field` only names it, as in `|it| &it.status`.
        ///
        /// # Errors
        ///
        /// [`Error::OutOfRange`], also if `field` leads outside the item.
        #[inline]
        #[track_caller]
        pub fn read_field<F: FromBytes + IntoBytes>(
            &self,
            index: usize,
            field: impl FnOnce(&T) -> &F,
        ) -> Result<F, Error> {
            let ((memory, offset), mut value) = (self.locate(index, 1)?, F::new_zeroed());
            let offset = offset + items::bytes_of(field)?.start;
            // SAFETY: the field is within the item, which `locate` has checked.
            unsafe { memory.read_bytes(offset, value.as_mut_bytes()) }?;
            Ok(value)
        }

        /// The status, then the rest: reads `status`, and if that is `done`, the whole item after a barrier.
        ///
        /// # Errors
        ///
        /// As for [`read_field`](Self::read_field).
        #[doc(alias = "dma_rmb")]
        #[inline]
        #[track_caller]
        pub fn read_if<F: FromBytes + IntoBytes>(
            &self,
            index: usize,
            status: impl FnOnce(&T) -> &F,
            done: impl FnOnce(F) -> bool,
        ) -> Result<Option<T>, Error> {
            match done(self.read_field(index, status)?) {
                true => self.read(index).map(Some),
                false => Ok(None),
            }
        }

        /// Shows the device a new item. It sees the writes of successive calls in order.
        ///
        /// # Errors
        ///
        /// [`Error::OutOfRange`].
        #[inline]
        #[track_caller]
        pub fn write(&mut self, index: usize, item: T) -> Result<(), Error> {
            self.write_slice(index, core::slice::from_ref(&item))
        }

        /// Writes the items from `start` on.
        ///
        /// # Errors
        ///
        /// [`Error::OutOfRange`].
        #[inline]
        #[track_caller]
        pub fn write_slice(&mut self, start: usize, items: &[T]) -> Result<(), Error> {
            let (memory, offset) = self.locate(start, items.len())?;
            // SAFETY: `locate` has checked the range, and `&mut self` keeps others out of its cache lines.
            unsafe { memory.write_bytes(offset, items.as_bytes()) }
        }

        /// Writes one field of an item, and leaves the others to the device.
        ///
        /// # Errors
        ///
        /// As for [`read_field`](Self::read_field).
        #[inline]
        #[track_caller]
        pub fn write_field<F: IntoBytes + Immutable>(
            &mut self,
            index: usize,
            field: impl FnOnce(&T) -> &F,
            value: F,
        ) -> Result<(), Error> {
            let (memory, offset) = self.locate(index, 1)?;
            // SAFETY: as in `write_slice`.
            unsafe { memory.write_bytes(offset + items::bytes_of(field)?.start, value.as_bytes()) }
        }

        /// The fields, then the ownership bit: writes all of `item` but `owner`, and that after a barrier.
        ///
        /// # Errors
        ///
        /// As for [`read_field`](Self::read_field).
        #[doc(alias = "dma_wmb")]
        #[inline]
        #[track_caller]
        pub fn publish<F>(
            &mut self,
            index: usize,
            item: T,
            owner: impl FnOnce(&T) -> &F,
        ) -> Result<(), Error> {
            let ((memory, offset), owner) = (self.locate(index, 1)?, items::bytes_of(owner)?);
            for part in [0..owner.start, owner.end..size_of::<T>(), owner] {
                if !part.is_empty() {
                    // SAFETY: as in `write_slice`.
                    unsafe { memory.write_bytes(offset + part.start, &item.as_bytes()[part]) }?;
                }
            }
            Ok(())
        }
    };
}
pub(super) use item_accessors;

/// Where `field` lies in a `T`. It compiles to a constant.
#[inline]
pub(super) fn bytes_of<T: FromZeros, F>(
    field: impl FnOnce(&T) -> &F,
) -> Result<Range<usize>, Error> {
    let item = T::new_zeroed();
    let start = (ptr::from_ref(field(&item)).addr()).wrapping_sub(ptr::from_ref(&item).addr());
    within(start..start.saturating_add(size_of::<F>()), size_of::<T>())
}

/// Which end of a copy the device may be using.
#[derive(Clone, Copy)]
pub(super) enum Shared {
    Source,
    Target,
}

/// Copies by the widest accesses, up to a word, that are aligned at the shared end. So each field that
/// is aligned there moves in one access, whatever the alignment of its type.
///
/// # Safety
///
/// As for [`ptr::copy_nonoverlapping`], and the bytes are initialised.
#[inline]
pub(super) unsafe fn copy(source: *const u8, target: *mut u8, len: usize, shared: Shared) {
    macro_rules! copy_one {
        ($unit:ty, $at:expr) => {{
            // SAFETY: the unit lies within both ends, and is aligned at the shared one.
            unsafe {
                let (from, to) = (
                    source.add($at).cast::<$unit>(),
                    target.add($at).cast::<$unit>(),
                );
                match shared {
                    Shared::Source => to.write_unaligned(from.read_volatile()),
                    Shared::Target => to.write_volatile(from.read_unaligned()),
                }
            }
        }};
    }
    let start = match shared {
        Shared::Source => source.addr(),
        Shared::Target => target.addr(),
    };
    let copy_unit = |at: usize, width: usize| match width {
        1 => copy_one!(u8, at),
        2 => copy_one!(u16, at),
        4 => copy_one!(u32, at),
        _ => copy_one!(usize, at),
    };
    // A field, or an item of whole words, takes accesses of one width, which the compiler can unroll.
    let widest = len.clamp(1, WORD);
    if widest.is_power_of_two() && (start | len).is_multiple_of(widest) {
        return (0..len / widest).for_each(|unit| copy_unit(unit * widest, widest));
    }
    let mut at = 0;
    while at < len {
        let width = 1
            << ((start + at) | WORD)
                .trailing_zeros()
                .min((len - at).ilog2());
        copy_unit(at, width);
        at += width;
    }
}
