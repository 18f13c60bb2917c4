//! The platform's lock, as a guard.

use core::marker::PhantomData;

use super::Platform;

/// The lock, held by this thread.
pub(crate) struct Lock<'a> {
    platform: &'a dyn Platform,
    saved: usize,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl<'a> Lock<'a> {
    #[inline]
    pub(crate) fn take(platform: &'a dyn Platform) -> Self {
        Self {
            platform,
            saved: platform.lock(),
            stays_on_its_thread: PhantomData,
        }
    }
}

impl Drop for Lock<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `take` locked it on this thread.
        unsafe { self.platform.unlock(self.saved) }
    }
}
