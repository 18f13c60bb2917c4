//! The crate's behaviour on the standard host.

mod create;
mod exit;
mod hosts;
mod inspect;
mod order;
mod sleep;
mod suspend;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use kthread::{Channel, Current, Kernel, State, Thread};

/// For waits that must time out.
const BRIEF: Duration = Duration::from_millis(20);
/// For waits that must not.
const AMPLE: Duration = Duration::from_secs(30);

#[track_caller]
fn eventually(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < AMPLE, "the condition never held");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[track_caller]
fn await_sleep(thread: &Thread, on: &str) {
    eventually(
        || matches!(thread.state(), State::Sleeping { reason, .. } if reason.as_str() == on),
    );
}

/// A count that threads can wait on.
#[derive(Clone, Default)]
struct Count(Arc<AtomicU32>);

impl Count {
    fn get(&self) -> u32 {
        self.0.load(SeqCst)
    }

    fn bump(&self) {
        self.0.fetch_add(1, SeqCst);
        Kernel::global().wakeup(Channel::of(&*self.0));
    }

    /// Sleeps on "gate", deaf to every request, until the count is not zero.
    fn wait(&self) {
        let sleep = Kernel::global().sleep(Channel::of(&*self.0), "gate");
        sleep.timeout(AMPLE).until(|| self.get() > 0).unwrap();
    }

    /// A thread function that waits for the count, then goes on with `rest`.
    fn then<F: FnOnce(&Current) + Send>(&self, rest: F) -> impl FnOnce(&Current) + Send + use<F> {
        let gate = self.clone();
        move |me| {
            gate.wait();
            rest(me);
        }
    }

    /// A thread function that counts its laps until it is told to leave.
    fn laps(&self) -> impl FnOnce(&Current) + Send + use<> {
        let laps = self.clone();
        move |me| {
            while me.keep_running() {
                laps.bump();
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    #[track_caller]
    fn assert_still(&self) {
        let before = self.get();
        std::thread::sleep(BRIEF);
        assert_eq!(self.get(), before);
    }

    #[track_caller]
    fn assert_rising(&self) {
        let before = self.get();
        eventually(|| self.get() > before);
    }

    fn on_drop(&self) -> impl Drop + Send + use<> {
        struct Bump(Count);
        impl Drop for Bump {
            fn drop(&mut self) {
                self.0.bump();
            }
        }
        Bump(self.clone())
    }
}

/// A daemon with nothing to do.
fn idle(me: &Current) {
    while me.keep_running() {
        let _ = me
            .kernel()
            .sleep(Channel::of(me), "idle")
            .suspendable()
            .wait();
    }
}

fn stop(thread: &Thread) {
    thread.request_stop().unwrap();
    assert_eq!(thread.join_timeout(AMPLE), Ok(kthread::Exit::Code(0)));
}

/// Runs `call` on another thread, returning once that sleeps on `reason`.
fn blocked_in<R: Send + 'static, F: FnOnce() -> R + Send + 'static>(
    reason: &str,
    call: F,
) -> impl FnOnce() -> R + use<R, F> {
    let (send, receive) = std::sync::mpsc::channel();
    let thread = Kernel::global().spawn("caller", move |_| drop(send.send(call())));
    await_sleep(&thread.unwrap(), reason);
    move || receive.recv_timeout(AMPLE).unwrap()
}
