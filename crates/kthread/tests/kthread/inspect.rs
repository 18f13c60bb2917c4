use std::sync::{Arc, Mutex};

use kthread::{Channel, Kernel, State, StdHost, Thread};

use crate::{AMPLE, await_sleep, idle, stop};

#[test]
fn ps_shows_each_live_thread_with_its_state_and_what_it_sleeps_on() {
    let kernel = Kernel::new();
    let sleeper = kernel
        .thread("flush")
        .in_new_process("bufdaemon")
        .spawn(|me| {
            let _ = me
                .kernel()
                .sleep(Channel::from_address(0x1000), "psleep")
                .interruptible()
                .wait();
        });
    let (sleeper, suspended) = (sleeper.unwrap(), kernel.spawn("syncer", idle).unwrap());
    kernel.spawn("gone", |_| ()).unwrap().join().unwrap();
    await_sleep(&sleeper, "psleep");
    suspended.suspend(AMPLE).unwrap();
    assert_eq!(
        kernel.ps().to_string().lines().collect::<Vec<_>>(),
        [
            "  PID   TID CPU STATE     SLEEPS ON                        NAME",
            "    0     2   - suspended -                                kernel/syncer",
            "    1     1   - sleeping  psleep (0x1000)                  bufdaemon/flush",
        ]
    );
    [sleeper, suspended].iter().for_each(stop);
}

#[test]
fn a_long_reason_is_cut_between_characters() {
    let thread = Kernel::new().spawn("wordy", |me| {
        let _ = me
            .kernel()
            .sleep(Channel::of(me), &"é".repeat(20))
            .interruptible()
            .wait();
    });
    let thread = thread.unwrap();
    await_sleep(&thread, &"é".repeat(11));
    stop(&thread);
}

#[test]
fn an_observer_sees_a_whole_life_in_order_before_join_returns() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let observer = move |thread: &Thread, state: State| {
        log.lock()
            .unwrap()
            .push(format!("{} {state}", thread.name()))
    };
    let kernel = Kernel::builder(StdHost).observer(observer).build().unwrap();
    let thread = kernel.spawn("d", idle).unwrap();
    await_sleep(&thread, "idle");
    thread.suspend(AMPLE).unwrap();
    stop(&thread);
    assert_eq!(
        seen.lock().unwrap().join(", "),
        "d created, d running, d sleeping, d running, d suspended, d running, d exited"
    );
}
