//! The interrupt lines, and the thread that runs their handlers.

use std::{
    collections::BTreeSet,
    io,
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::{Duration, Instant},
};

use busdma_device::InterruptHandler;
use parking_lot::RwLock;

/// QEMU reports only a change of level. While a line stays up, another device on it may have begun to
/// interrupt, or a handler may have come, so its handlers run again this often.
const REPEAT_INTERVAL: Duration = Duration::from_millis(5);

struct Handler {
    slot: u8,
    line: u8,
    run: InterruptHandler,
}

/// A clone is another handle. The thread ends with the last of them.
#[derive(Clone)]
pub(crate) struct Interrupts {
    handlers: Arc<RwLock<Vec<Handler>>>,
    changes: mpsc::Sender<(u8, bool)>,
}

impl Interrupts {
    /// Handlers use registers, so they cannot run on the thread that reads QEMU's answers.
    pub(crate) fn start() -> io::Result<Self> {
        let (handlers, (changes, received)) = (Arc::<RwLock<_>>::default(), mpsc::channel());
        let served = handlers.clone();
        let thread = thread::Builder::new().name("qemu irq".into());
        thread.spawn(move || serve(&received, &served))?;
        Ok(Self { handlers, changes })
    }

    pub(crate) fn set_level(&self, line: u8, raised: bool) {
        // It fails only if a handler has panicked.
        let _ = self.changes.send((line, raised));
    }

    pub(crate) fn attach(&self, slot: u8, line: u8, run: InterruptHandler) {
        self.detach(slot);
        self.handlers.write().push(Handler { slot, line, run });
    }

    pub(crate) fn detach(&self, slot: u8) {
        // A handler may own another device, which detaches as it is dropped.
        let mut handlers = self.handlers.write();
        let removed: Vec<_> = handlers.extract_if(.., |it| it.slot == slot).collect();
        drop(handlers);
        drop(removed);
    }
}

fn serve(changes: &mpsc::Receiver<(u8, bool)>, handlers: &RwLock<Vec<Handler>>) {
    let run = |line: &u8| {
        let handlers = handlers.read();
        let on_line = handlers.iter().filter(|it| it.line == *line);
        on_line.for_each(|it| (it.run)());
    };
    let (mut held, mut repeat_at) = (BTreeSet::new(), Instant::now());
    loop {
        let patience = match held.is_empty() {
            true => Duration::MAX,
            false => repeat_at.saturating_duration_since(Instant::now()),
        };
        match changes.recv_timeout(patience) {
            Ok((line, true)) => {
                run(&line);
                if held.is_empty() {
                    repeat_at = Instant::now() + REPEAT_INTERVAL;
                }
                held.insert(line);
            }
            Ok((line, false)) => _ = held.remove(&line),
            Err(RecvTimeoutError::Timeout) => {
                held.iter().for_each(run);
                repeat_at = Instant::now() + REPEAT_INTERVAL;
            }
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}
