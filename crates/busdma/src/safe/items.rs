//! Copying items to and from memory that a device may be using at that moment.

use core::{ops::Range, ptr};

use zerocopy::FromZeros;

use crate::{base::Error, support::within};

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
        #[track_caller]
        pub fn write_field<F: IntoBytes + Immutable>(
            &mut self,
            index: usize,
            field: impl FnOnce(&T) -> &F,
            value: F,
        ) -> Result<(), Error> {
            let (memory, offset) = self.locate(index, 1)?;
            // SAFETY: the field is within the item, which `locate` has checked, and `&mut self` keeps
            // others out of its cache lines.
            unsafe { memory.write_bytes(offset + items::bytes_of(field)?.start, value.as_bytes()) }
        }

        /// The fields, then the ownership bit: writes all of `item` but `owner`, and that after a barrier.
        ///
        /// # Errors
        ///
        /// As for [`read_field`](Self::read_field).
        #[doc(alias = "dma_wmb")]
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
                    // SAFETY: the part is within the item, which `locate` has checked, and `&mut self`
                    // keeps others out of its cache lines.
                    unsafe { memory.write_bytes(offset + part.start, &item.as_bytes()[part]) }?;
                }
            }
            Ok(())
        }
    };
}
pub(super) use item_accessors;

/// Where `field` lies in a `T`. It compiles to a constant.
pub(super) fn bytes_of<T: FromZeros, F>(
    field: impl FnOnce(&T) -> &F,
) -> Result<Range<usize>, Error> {
    let item = T::new_zeroed();
    let start = (ptr::from_ref(field(&item)).addr()).wrapping_sub(ptr::from_ref(&item).addr());
    within(start..start.saturating_add(size_of::<F>()), size_of::<T>())
}

/// Copies `len` bytes out of `shared` memory into `own` if `READS`, and otherwise the other way.
///
/// It uses the widest accesses, up to a word, that are aligned in the shared memory. So each field that
/// is aligned there moves in one access, whatever the alignment of its type.
///
/// # Safety
///
/// Each end has `len` initialised bytes, they do not overlap, and the target may be written.
#[inline]
pub(super) unsafe fn copy<const READS: bool>(shared: *mut u8, own: *mut u8, len: usize) {
    // SAFETY: both loops below keep a unit within `len`, and aligned at the shared end.
    let copy_at = |at: usize, width: usize| unsafe {
        let (shared, own) = (shared.add(at), own.add(at));
        match width {
            1 => copy_unit::<u8, READS>(shared, own),
            2 => copy_unit::<u16, READS>(shared.cast(), own.cast()),
            4 => copy_unit::<u32, READS>(shared.cast(), own.cast()),
            _ => copy_unit::<usize, READS>(shared.cast(), own.cast()),
        }
    };
    // A field, or an item of whole words, takes accesses of one width, which the compiler can unroll.
    let widest = len.clamp(1, WORD);
    if widest.is_power_of_two() && (shared.addr() | len).is_multiple_of(widest) {
        return (0..len / widest).for_each(|unit| copy_at(unit * widest, widest));
    }
    let mut at = 0;
    while at < len {
        let aligned_bits = ((shared.addr() + at) | WORD).trailing_zeros();
        let width = 1 << aligned_bits.min((len - at).ilog2());
        copy_at(at, width);
        at += width;
    }
}

/// # Safety
///
/// As for [`copy`], of one `U`, and `shared` is aligned.
unsafe fn copy_unit<U, const READS: bool>(shared: *mut U, own: *mut U) {
    match READS {
        // SAFETY: `shared` is aligned and initialised, and `own` may be written.
        true => unsafe { own.write_unaligned(shared.read_volatile()) },
        // SAFETY: `own` is initialised, and `shared` is aligned and may be written.
        false => unsafe { shared.write_volatile(own.read_unaligned()) },
    }
}
