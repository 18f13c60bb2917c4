use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use kthread::{Channel, Error, Exit, Kernel, Mutex, RawMutex, StdHost, Thread};

use crate::{AMPLE, BRIEF, Count, await_sleep, blocked_in, stop};

const CHANNEL: Channel = Channel::from_address(8);

/// A sleeping thread, which exits with 1 if it is woken and 0 if it is stopped.
fn sleeper(kernel: &Kernel, channel: Channel) -> Thread {
    let thread = kernel.spawn("sleeper", move |me| {
        me.set_exit_code(
            me.kernel()
                .sleep(channel, "nap")
                .interruptible()
                .wait()
                .is_ok()
                .into(),
        );
    });
    let thread = thread.unwrap();
    await_sleep(&thread, "nap");
    thread
}

#[test]
fn a_wakeup_is_not_remembered_and_a_time_out_is_not_early() {
    let kernel = Kernel::new();
    assert_eq!(kernel.wakeup(CHANNEL), 0);
    let start = kernel.now();
    assert_eq!(
        kernel.sleep(CHANNEL, "nap").timeout(BRIEF).wait(),
        Err(Error::TimedOut)
    );
    assert!(kernel.now() >= start + BRIEF);
    assert_eq!(
        kernel.sleep(CHANNEL, "nap").deadline(start).wait(),
        Err(Error::TimedOut)
    );
    assert!(!kernel.wakeup_one(CHANNEL));
}

#[test]
fn the_sleeper_is_queued_before_its_interlock_is_released() {
    let kernel = Kernel::new();
    let outcome = kernel
        .sleep(CHANNEL, "nap")
        .timeout(AMPLE)
        .wait_after(|| assert!(kernel.wakeup_one(CHANNEL)));
    assert_eq!(outcome, Ok(()));
}

#[test]
fn two_threads_take_turns_through_a_mutex_without_losing_a_wakeup() {
    fn play(turn: &Mutex<u32>, side: u32) {
        let kernel = Kernel::global();
        let mut guard = turn.lock();
        for _ in 0..500 {
            while *guard % 2 != side {
                kernel
                    .sleep(Channel::of(turn), "turn")
                    .timeout(AMPLE)
                    .wait_with(&mut guard)
                    .unwrap();
            }
            *guard += 1;
            kernel.wakeup_one(Channel::of(turn));
        }
    }
    let turn = Mutex::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| play(&turn, 1));
        play(&turn, 0);
    });
    assert_eq!(turn.into_inner(), 1000);
}

#[test]
fn the_interlock_is_held_again_after_a_time_out() {
    let kernel = Kernel::new();
    let mutex = Mutex::new_in((), &kernel);
    let mut guard = mutex.lock();
    assert_eq!(
        kernel
            .sleep(CHANNEL, "nap")
            .timeout(BRIEF)
            .wait_with(&mut guard),
        Err(Error::TimedOut)
    );
    assert!(mutex.is_owned() && mutex.try_lock().is_none());
}

#[test]
fn channels_that_share_a_queue_keep_their_own_order_as_sleepers_leave() {
    let kernel = Kernel::builder(StdHost).sleep_queues(1).build().unwrap();
    let channels = [8, 16, 24].map(Channel::from_address);
    let sleepers = [(); 5].map(|()| channels.map(|channel| sleeper(&kernel, channel)));
    // Take out the first, a middle and the last sleeper, on a different channel each.
    let gone = [0, 2, 4];
    (0..3).for_each(|column| stop(&sleepers[gone[column]][column]));
    for column in [1, 0, 2] {
        for row in (0..5).filter(|&row| row != gone[column]) {
            assert!(kernel.wakeup_one(channels[column]));
            assert_eq!(sleepers[row][column].join_timeout(AMPLE), Ok(Exit::Code(1)));
        }
        assert_eq!(kernel.wakeup(channels[column]), 0);
    }
}

#[test]
fn wakeup_wakes_all_on_its_channel_in_its_kernel() {
    let (kernel, other) = (Kernel::new(), Kernel::new());
    let crowd = [(); 40].map(|()| sleeper(&kernel, CHANNEL));
    let bystanders = [
        sleeper(&kernel, Channel::from_address(16)),
        sleeper(&other, CHANNEL),
    ];
    assert_eq!(kernel.wakeup(CHANNEL), 40);
    for thread in crowd {
        assert_eq!(thread.join_timeout(AMPLE), Ok(Exit::Code(1)));
    }
    bystanders.iter().for_each(stop);
}

#[test]
fn a_predicate_sleep_times_out_even_under_endless_wakeups() {
    let kernel = Kernel::new();
    let outcome = kernel
        .sleep(CHANNEL, "nap")
        .timeout(BRIEF)
        .until(|| kernel.wakeup(CHANNEL) > 1);
    assert_eq!(outcome, Err(Error::TimedOut));
}

#[test]
fn a_panic_while_queued_leaves_the_queue() {
    let kernel = Kernel::new();
    assert!(
        catch_unwind(|| kernel
            .sleep(CHANNEL, "nap")
            .wait_after(|| panic!("on purpose")))
        .is_err()
    );
    assert_eq!(kernel.wakeup(CHANNEL), 0);
}

#[test]
fn a_suspend_request_ends_only_suspendable_sleeps() {
    let gate = Count::default();
    let body = gate.then(|me| {
        let sleep = || me.kernel().sleep(CHANNEL, "nap");
        assert_eq!(
            sleep().interruptible().timeout(BRIEF).wait(),
            Err(Error::TimedOut)
        );
        assert_eq!(sleep().suspendable().wait(), Err(Error::Interrupted));
    });
    let thread = Kernel::new().spawn("worker", body).unwrap();
    assert_eq!(thread.suspend(BRIEF), Err(Error::TimedOut));
    gate.bump();
    assert_eq!(thread.join(), Ok(Exit::Code(0)));
}

#[test]
fn no_channel_takes_a_mutex_waiters_wakeup() {
    let kernel = Kernel::new();
    let mutex = Arc::new(Mutex::new_in(5, &kernel));
    let guard = mutex.lock();
    let shared = mutex.clone();
    let value = blocked_in("mutex", move || *shared.lock());
    let start = Channel::of(&*mutex).address();
    for address in start..start + size_of_val(&*mutex) {
        assert_eq!(kernel.wakeup(Channel::from_address(address)), 0);
    }
    drop(guard);
    assert_eq!(value(), 5);
}

#[test]
fn a_raw_mutex_knows_its_owner_and_refuses_misuse() {
    static MUTEX: RawMutex = RawMutex::new();
    assert!(matches!(MUTEX.unlock(), Err(Error::Invalid(_))));
    MUTEX.lock().unwrap();
    assert_eq!(MUTEX.lock(), Err(Error::Deadlock));
    let elsewhere = std::thread::spawn(|| {
        [
            MUTEX.is_owned(),
            MUTEX.try_lock(),
            MUTEX.unlock().is_ok(),
            kthread::holds_mutex(),
        ]
    });
    assert_eq!(elsewhere.join().unwrap(), [false; 4]);
    assert!(MUTEX.is_owned());
    assert_eq!(MUTEX.unlock(), Ok(()));
}

#[test]
fn locking_a_mutex_twice_panics_and_does_not_poison_it() {
    let mutex = Mutex::new(1);
    assert!(catch_unwind(AssertUnwindSafe(|| drop((mutex.lock(), mutex.lock())))).is_err());
    assert_eq!(*mutex.lock(), 1);
}

#[test]
fn holds_mutex_follows_the_mutexes_of_every_kernel() {
    let kernel = Kernel::new();
    let (first, second) = (Mutex::new(()), Mutex::new_in((), &kernel));
    let guards = (first.lock(), second.lock());
    drop(guards.0);
    assert!(kthread::holds_mutex() && kernel.holds_mutex());
    drop(guards.1);
    assert!(!kthread::holds_mutex() && !kernel.holds_mutex());
}

#[test]
fn a_thread_local_destructor_can_sleep() {
    struct Sleepy(Count);
    impl Drop for Sleepy {
        fn drop(&mut self) {
            if Kernel::new().sleep(CHANNEL, "last").timeout(BRIEF).wait() == Err(Error::TimedOut) {
                self.0.bump();
            }
        }
    }
    thread_local!(static LOCAL: std::cell::Cell<Option<Sleepy>> = const { std::cell::Cell::new(None) });
    let slept = Count::default();
    let sleepy = Sleepy(slept.clone());
    std::thread::spawn(|| LOCAL.set(Some(sleepy)))
        .join()
        .unwrap();
    assert_eq!(slept.get(), 1);
}

#[test]
fn wakeup_one_passes_over_a_thread_whose_condition_has_just_come_true() {
    let (kernel, channel) = (Kernel::new(), Channel::from_address(8));
    let (mut tests, mut next) = (0, None);
    // The second test is made from the queue.
    let outcome = kernel.sleep(channel, "first").until(|| {
        tests += 1;
        if tests == 2 {
            let sleep =
                move |me: &kthread::Current| me.kernel().sleep(channel, "next").wait().unwrap();
            await_sleep(next.insert(kernel.spawn("next", sleep).unwrap()), "next");
            assert!(kernel.wakeup_one(channel));
        }
        tests == 2
    });
    assert_eq!(outcome, Ok(()));
    assert_eq!(
        next.unwrap().join_timeout(AMPLE),
        Ok(kthread::Exit::Code(0))
    );
}
