//! A model's registers, and the interrupts that follow from them.

use std::{
    collections::BTreeSet,
    mem,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    thread,
};

use busdma_device::{Registers, Width};
use parking_lot::{Mutex, MutexGuard};

use super::{dma::Dma, model::DeviceModel};
use crate::{
    external::{REPEAT_INTERVAL, Vectors},
    hardware::poll::Poller,
    site::Site,
};

/// How often in a row the handler of a held line runs, before the driver's thread may go on.
const BURST: usize = 64;

pub(super) struct Slot<M> {
    this: Weak<Self>,
    state: Mutex<State<M>>,
    dma: Dma,
    pub(super) vectors: Vectors,
    /// The model's signals since they were last looked at. Whoever releases `state` looks.
    signals: Mutex<BTreeSet<u16>>,
}

struct State<M> {
    model: M,
    /// Whether the line was up when it was last looked at.
    raised: bool,
    writes: u64,
    /// Whether a thread is repeating the handler.
    repeating: bool,
}

impl<M: DeviceModel> Slot<M> {
    pub(super) fn new(model: M, dma: Dma) -> Arc<Self> {
        let slot = Arc::new_cyclic(|this: &Weak<Self>| {
            let slot = this.clone();
            let signal = move |vector| slot.upgrade().iter().for_each(|it| it.signal(vector));
            Self {
                this: this.clone(),
                dma: dma.with_signal(Arc::new(signal)),
                vectors: Vectors::new(model.vectors()),
                signals: Mutex::default(),
                state: Mutex::new(State {
                    model,
                    raised: false,
                    writes: 0,
                    repeating: false,
                }),
            }
        });
        (slot.dma.simulator).add_poller(Arc::downgrade(&slot) as _);
        slot
    }

    /// Gives a new handler what has been waiting for it.
    pub(super) fn catch_up(&self, vector: u16) {
        self.vectors.deliver_kept(vector);
        self.with(|state| state.raised = false);
    }

    fn signal(&self, vector: u16) {
        self.signals.lock().insert(vector);
        if let Some(state) = self.state.try_lock() {
            self.release(state);
        }
    }

    fn with<T>(&self, act: impl FnOnce(&mut State<M>) -> T) -> T {
        let mut state = self.state.lock();
        let result = act(&mut state);
        self.release(state);
        result
    }

    /// Handlers are free to use the registers, so they run once the model is unlocked.
    fn release(&self, mut state: MutexGuard<'_, State<M>>) {
        let mut signals = self.signals.lock();
        let raised = !self.vectors.are_messages() && state.model.interrupting();
        let rose = !mem::replace(&mut state.raised, raised) && raised;
        let messages = mem::take(&mut *signals);
        // In this order, a signal that finds the model locked is one that its holder will see.
        drop(state);
        drop(signals);
        for vector in messages {
            self.vectors.send_message(vector);
        }
        if rose {
            self.serve_line();
        }
    }

    fn serve_line(&self) {
        let line = || self.with(|state| (state.raised, state.writes));
        for _ in 0..BURST {
            let (raised, writes) = line();
            if !(raised && self.vectors.run(0)) {
                return;
            }
            if line().1 == writes {
                break;
            }
        }
        if self.with(|state| state.raised && !mem::replace(&mut state.repeating, true)) {
            let slot = self.this.clone();
            thread::spawn(move || {
                thread::sleep(REPEAT_INTERVAL);
                while slot.upgrade().is_some_and(|slot| slot.repeat()) {
                    thread::sleep(REPEAT_INTERVAL);
                }
            });
        }
    }

    /// Runs the handler of a held line, and says whether to come back.
    fn repeat(&self) -> bool {
        if self.with(|state| state.raised) {
            self.vectors.run(0);
        }
        self.with(|state| {
            state.repeating = state.raised && self.vectors.has_handler(0);
            state.repeating
        })
    }
}

impl<M: DeviceModel> Poller for Slot<M> {
    fn hold(&self, work: &mut dyn FnMut(&mut dyn FnMut())) -> bool {
        let mut state = self.state.lock();
        work(&mut || state.model.poll(&self.dma));
        let has_news = state.model.interrupting() != state.raised && !self.vectors.are_messages();
        drop(state);
        // The driver is inside a call on the bus, which its handler must not re-enter.
        if has_news || !self.signals.lock().is_empty() {
            let slot = self.this.clone();
            thread::spawn(move || slot.upgrade().iter().for_each(|it| it.with(|_| ())));
        }
        !self.dma.never_polls.load(Relaxed)
    }
}

impl<M: DeviceModel> Registers for Slot<M> {
    fn size(&self) -> usize {
        self.with(|state| state.model.size())
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        self.dma.barrier();
        let value = self.with(
            |State { model, .. }| match width.fits(offset, model.size()) {
                true => model.read(offset, width),
                false => u64::MAX,
            },
        );
        value & width.all_ones()
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        let site = Site::caller();
        let dma = self.dma.caused_by(site);
        dma.simulator.barrier(|| site);
        self.with(|State { model, writes, .. }| {
            *writes += 1;
            if width.fits(offset, model.size()) {
                model.write(offset, width, value & width.all_ones(), &dma);
            }
        });
        // The write may have set it polling.
        dma.simulator.barrier(|| site);
    }
}
