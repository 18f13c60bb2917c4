use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::Arc;

use loom::cell::Cell;
use loom::sync::atomic::{AtomicBool, AtomicU32};

use super::{LoomHost, check};
use crate::sync::masking;
use crate::{Channel, Current, Error, Exit, Mutex};

const CHANNEL: Channel = Channel::from_address(8);

/// Data that only the code under test orders. loom fails a run in which two accesses race.
#[derive(Clone, Default)]
struct Unguarded(Arc<Cell<u32>>);

// SAFETY: loom runs one thread at a time, and reports what would be a data race.
unsafe impl Send for Unguarded {}

impl Unguarded {
    fn bump(&self) {
        self.0.set(self.0.get() + 1);
    }
}

fn idle(me: &Current) {
    let _ = me.kernel().sleep(CHANNEL, "idle").suspendable().wait();
}

fn daemon(work: &Unguarded) -> impl FnOnce(&Current) + Send + 'static {
    let work = work.clone();
    move |me| {
        while me.keep_running() {
            work.bump();
            idle(me);
        }
    }
}

#[test]
fn suspend_against_resume_succeeds_only_if_the_thread_stopped() {
    check(2, |kernel| {
        // This thread never makes a suspend check, so success would be false.
        let deaf = kernel.spawn("deaf", |me| {
            let _ = me.kernel().sleep(CHANNEL, "deaf").interruptible().wait();
        });
        let deaf = deaf.unwrap();
        let target = deaf.clone();
        let suspender = kernel.thread("suspender").start_stopped().spawn(move |_| {
            assert_eq!(target.suspend(None), Err(Error::Interrupted));
        });
        // The request wakes this sleep, so the resume comes after it.
        let suspender = suspender.unwrap();
        let _ = kernel
            .sleep(deaf.channel(), "asked")
            .wait_after(|| suspender.start().unwrap());
        deaf.resume().unwrap();
        suspender.join().unwrap();
        deaf.request_stop().unwrap();
    });
}

#[test]
fn suspend_after_resume_never_takes_the_old_acknowledgement() {
    check(2, |kernel| {
        let work = Unguarded::default();
        let thread = kernel.spawn("daemon", daemon(&work)).unwrap();
        for _ in 0..2 {
            thread.suspend(None).unwrap();
            work.bump();
            thread.resume().unwrap();
        }
        thread.request_stop().unwrap();
    });
}

#[test]
fn suspend_against_start_waits_for_a_check() {
    check(2, |kernel| {
        let work = Unguarded::default();
        let thread = kernel
            .thread("daemon")
            .start_stopped()
            .spawn(daemon(&work))
            .unwrap();
        thread.start().unwrap();
        thread.suspend(None).unwrap();
        work.bump();
        thread.request_stop().unwrap();
    });
}

#[test]
fn suspend_after_start_does_not_stop_a_thread_that_makes_no_check() {
    check(2, |kernel| {
        let thread = kernel.thread("brief").start_stopped().spawn(|_| ());
        let thread = thread.unwrap();
        thread.start().unwrap();
        assert_eq!(thread.suspend(None), Err(Error::Exited));
    });
}

#[test]
fn suspend_before_start_keeps_the_thread_from_running() {
    check(2, |kernel| {
        let work = Unguarded::default();
        let theirs = work.clone();
        let held = kernel.thread("brief").start_stopped();
        let thread = held.spawn(move |_| theirs.bump()).unwrap();
        thread.suspend(None).unwrap();
        thread.start().unwrap();
        work.bump();
        thread.resume().unwrap();
    });
}

#[test]
fn suspend_against_exit_reports_the_exit() {
    check(4, |kernel| {
        let thread = kernel.spawn("brief", |_| ()).unwrap();
        assert_eq!(thread.suspend(None), Err(Error::Exited));
    });
}

#[test]
fn suspend_against_stop_does_not_count_a_leaving_thread_as_stopped() {
    check(3, |kernel| {
        let thread = kernel
            .spawn("daemon", daemon(&Unguarded::default()))
            .unwrap();
        thread.suspend(None).unwrap();
        thread.request_stop().unwrap();
        assert_eq!(thread.suspend(None), Err(Error::Exited));
    });
}

#[test]
fn process_suspend_against_a_thread_exit_waits_for_the_rest() {
    check(2, |kernel| {
        let work = Unguarded::default();
        let process = kernel.spawn_process("daemon", daemon(&work)).unwrap();
        kernel
            .thread("brief")
            .in_process(&process)
            .spawn(|_| ())
            .unwrap();
        process.suspend(None).unwrap();
        work.bump();
        process.request_stop().unwrap();
    });
}

#[test]
fn process_suspend_against_a_first_check_waits_for_that_thread_or_stops_it_there() {
    check(2, |kernel| {
        let work = Unguarded::default();
        let process = kernel.spawn_process("pool", daemon(&work)).unwrap();
        let second = kernel.thread("second").in_process(&process);
        second.spawn(daemon(&Unguarded::default())).unwrap();
        process.suspend(None).unwrap();
        work.bump();
        process.request_stop().unwrap();
    });
}

#[test]
fn suspend_against_sleep_on_the_handle_loses_no_wakeup() {
    check(3, |kernel| {
        let thread = kernel.spawn("daemon", |me| {
            while me.keep_running() {
                let _ = me
                    .kernel()
                    .sleep(me.thread().channel(), "idle")
                    .interruptible()
                    .wait();
            }
        });
        let thread = thread.unwrap();
        thread.suspend(None).unwrap();
        thread.request_stop().unwrap();
    });
}

#[test]
fn stop_against_sleep_is_never_lost() {
    check(4, |kernel| {
        let thread = kernel.spawn("sleeper", |me| {
            let outcome = me.kernel().sleep(CHANNEL, "idle").interruptible().wait();
            assert_eq!(outcome, Err(Error::Interrupted));
        });
        let thread = thread.unwrap();
        thread.request_stop().unwrap();
        assert_eq!(thread.join(), Ok(Exit::Code(0)));
    });
}

#[test]
fn stop_against_wakeup_one_wastes_no_wakeup() {
    check(3, |kernel| {
        let thread = kernel.spawn("sleeper", |me| {
            let woken = me
                .kernel()
                .sleep(CHANNEL, "idle")
                .interruptible()
                .wait()
                .is_ok();
            me.set_exit_code(woken.into());
        });
        let thread = thread.unwrap();
        thread.request_stop().unwrap();
        let woke = kernel.wakeup_one(CHANNEL);
        assert_eq!(thread.join(), Ok(Exit::Code(woke.into())));
    });
}

#[test]
fn wakeup_one_against_a_thread_that_leaves_until_reaches_the_next() {
    check(2, |kernel| {
        let items = Arc::new(AtomicU32::new(0));
        for items in [items.clone(), items.clone()] {
            let take = move || {
                items
                    .fetch_update(SeqCst, SeqCst, |n| n.checked_sub(1))
                    .is_ok()
            };
            let kernel = kernel.clone();
            loom::thread::spawn(move || kernel.sleep(CHANNEL, "item").until(take).unwrap());
        }
        for _ in 0..2 {
            items.fetch_add(1, SeqCst);
            kernel.wakeup_one(CHANNEL);
        }
    });
}

#[test]
fn join_against_process_exit_returns_to_a_thread_of_that_process() {
    check(2, |kernel| {
        let leader = kernel
            .thread("leader")
            .in_new_process("pool")
            .start_stopped();
        let leader = leader
            .spawn(|me| me.begin_process_exit(3).unwrap())
            .unwrap();
        let (process, watched) = (leader.process(), leader.clone());
        let worker = kernel.thread("worker").in_process(&process);
        worker
            .spawn(move |_| assert_eq!(watched.join(), Ok(Exit::Code(3))))
            .unwrap();
        leader.start().unwrap();
        assert_eq!(process.join(), Ok(Exit::Code(3)));
    });
}

#[test]
fn add_against_process_exit_fails_or_is_stopped_with_the_rest() {
    check(2, |kernel| {
        let process = kernel.spawn_process("leader", |me| me.begin_process_exit(7).unwrap());
        let process = process.unwrap();
        let added = kernel.thread("late").in_process(&process).spawn(idle);
        assert_eq!(process.join(), Ok(Exit::Code(7)));
        match added {
            Ok(thread) => assert!(thread.exit_status().is_some()),
            Err(error) => assert_eq!(error, Error::Exited),
        }
    });
}

#[test]
fn wakeup_against_a_predicate_sleep_needs_no_lock() {
    check(4, |kernel| {
        let ready = Arc::new(AtomicBool::new(false));
        let seen = ready.clone();
        let sleeper = kernel.spawn("sleeper", move |me| {
            me.kernel()
                .sleep(CHANNEL, "ready")
                .until(|| seen.load(Relaxed))
                .unwrap();
        });
        ready.store(true, Relaxed);
        kernel.wakeup(CHANNEL);
        sleeper.unwrap().join().unwrap();
    });
}

#[test]
fn wakeup_against_an_interlocked_sleep_is_never_lost() {
    check(3, |kernel| {
        let ready = Arc::new(Mutex::new_in(AtomicBool::new(false), kernel));
        let shared = ready.clone();
        let mut guard = ready.lock();
        let waker = kernel.spawn("waker", move |me| {
            shared.lock().store(true, SeqCst);
            me.kernel().wakeup(CHANNEL);
        });
        waker.unwrap();
        kernel
            .sleep(CHANNEL, "ready")
            .wait_with(&mut guard)
            .unwrap();
        assert!(guard.load(SeqCst));
    });
}

#[test]
fn mutex_admits_one_thread_and_strands_none() {
    check(2, |kernel| {
        let mutex = Arc::new(Mutex::new_in(Unguarded::default(), kernel));
        let guard = mutex.lock();
        for mutex in [mutex.clone(), mutex.clone()] {
            loom::thread::spawn(move || mutex.lock().bump());
        }
        guard.bump();
    });
}

#[test]
fn spin_lock_admits_one_thread() {
    check(3, |_| {
        let lock = Arc::new(masking::SpinLock::new(Unguarded::default()));
        let theirs = lock.clone();
        loom::thread::spawn(move || theirs.with(&LoomHost, |data| data.bump()));
        lock.with(&LoomHost, |data| data.bump());
    });
}
