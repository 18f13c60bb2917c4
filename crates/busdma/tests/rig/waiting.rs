//! Loads that hold space, and loads that wait for it.

use std::{
    ops::Deref,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
};

use busdma::{Error, raw::RawMap, source::Source};

use super::Explicit;

/// A load that ends, and takes its map with it, when it is dropped.
#[derive(Debug)]
pub(crate) struct Held(RawMap);

impl Held {
    pub(crate) fn load(map: RawMap, source: impl Source) -> Result<Self, Error> {
        map.try_load(source).map(|_| Self(map))
    }
}

impl Deref for Held {
    type Target = RawMap;

    fn deref(&self) -> &RawMap {
        &self.0
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.0.do_unload();
    }
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

/// A future that is polled only at first and when it has been woken, so a lost wakeup stops it.
pub(crate) struct Task<F> {
    pub(crate) future: F,
    woken: Arc<Woken>,
    pub(crate) has_been_polled: bool,
}

impl<F: Future + Unpin> Task<F> {
    pub(crate) fn new(future: F) -> Self {
        let woken = Arc::new(Woken(AtomicBool::new(true)));
        Self {
            future,
            woken,
            has_been_polled: false,
        }
    }

    pub(crate) fn is_woken(&self) -> bool {
        self.woken.0.load(SeqCst)
    }

    /// Polls once, if it has been woken.
    pub(crate) fn step(&mut self) -> Option<F::Output> {
        let waker = Waker::from(self.woken.clone());
        self.woken.0.swap(false, SeqCst).then_some(())?;
        self.has_been_polled = true;
        match Pin::new(&mut self.future).poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => Some(output),
            Poll::Pending => None,
        }
    }

    /// Polls for as long as it is woken.
    pub(crate) fn run(&mut self) -> Option<F::Output> {
        for _ in 0..1 << 20 {
            match self.step() {
                None if self.is_woken() => {}
                output => return output,
            }
        }
        panic!("it wakes itself for ever")
    }
}
