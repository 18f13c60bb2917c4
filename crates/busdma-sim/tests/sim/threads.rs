//! Mistakes with threads, and waits that only look like them.

use std::{
    env, mem,
    process::Command,
    sync::{Arc, Barrier, mpsc},
    thread,
    time::Duration,
};

use busdma_sim::{Kind, Machine, Spec};
use kthread::{Channel, Kernel, Mutex, RawMutex};

const CHANNEL: Channel = Channel::from_address(8);
/// Long enough for the watchdog to look twice.
const A_WHILE: Duration = Duration::from_millis(500);

/// The first line of this file that has `code`.
fn line(code: &str) -> String {
    let mut lines = include_str!("threads.rs").lines();
    format!(
        "{}:{}",
        file!(),
        lines.position(|it| it.contains(code)).unwrap() + 1
    )
}

/// Runs `scenario` in a process of its own, since the verdict is about a whole process. Gives
/// whether that succeeded, and its errors. In that process itself it gives nothing.
fn alone(scenario: impl FnOnce(&Machine)) -> Option<(bool, String)> {
    const INNER: &str = "BUSDMA_TEST_ALONE";
    if env::var_os(INNER).is_some() {
        scenario(&Machine::new(Spec::default()));
        return None;
    }
    let output = Command::new(env::current_exe().unwrap())
        // With more than one thread the harness has a time-out of its own, which must not count.
        .args([
            "--exact",
            "--test-threads=2",
            thread::current().name().unwrap(),
        ])
        .env(INNER, "1")
        .env_remove("BUSDMA_REPORT")
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("running 1 test"));
    Some((
        output.status.success(),
        String::from_utf8(output.stderr).unwrap(),
    ))
}

#[test]
fn a_thread_that_exits_holding_a_mutex_is_named_with_both_lines() {
    let machine = Machine::new(Spec::default());
    // The machine answers for it because this thread made both.
    let kernel = Kernel::new();
    let worker = kernel.spawn("worker", |me| {
        static LOCK: RawMutex = RawMutex::new();
        LOCK.lock().unwrap();
        me.exit(0)
    });
    worker.unwrap().join().unwrap();
    let [finding] = &machine.finish()[..] else {
        panic!("not one finding");
    };
    assert_eq!(
        (finding.kind, &finding.location),
        (Kind::ExitHoldingLock, &line("LOCK.lock().unwrap()"))
    );
    let expected = format!("`worker` exited at {}", line("me.exit(0)"));
    assert!(finding.message.contains(&expected), "{finding}");
}

#[test]
fn a_forgotten_guard_is_held_and_one_that_unwinds_or_a_dropped_mutex_is_not() {
    let machine = Machine::new(Spec::default());
    let run = |body: fn(&kthread::Current)| {
        machine
            .kernel()
            .spawn("worker", body)
            .unwrap()
            .join()
            .unwrap();
        machine.take_findings().len()
    };
    assert_eq!(run(|_| mem::forget(Mutex::new(()).lock())), 1);
    assert_eq!(run(|_| RawMutex::new().lock().unwrap()), 0);
    let exit_under_guard = |me: &kthread::Current| {
        let mutex = Mutex::new(());
        let _guard = mutex.lock();
        me.exit(0)
    };
    assert_eq!(run(exit_under_guard), 0);
}

#[test]
fn daemons_that_take_locks_in_opposite_orders_are_found_while_the_test_goes_on() {
    let machine = Machine::new(Spec::default());
    let shared = Arc::new(([Mutex::new(()), Mutex::new(())], Barrier::new(2)));
    let lock_both = |shared: &([Mutex<()>; 2], Barrier), own: usize| {
        let _own = shared.0[own].lock();
        shared.1.wait();
        let _other = shared.0[1 - own].lock();
    };
    for (own, name) in ["rx", "tx"].into_iter().enumerate() {
        let shared = shared.clone();
        machine
            .kernel()
            .spawn(name, move |_| lock_both(&shared, own))
            .unwrap();
    }
    let finding = loop {
        thread::sleep(Duration::from_millis(20));
        if let Some(finding) = machine.take_findings().pop() {
            break finding;
        }
    };
    assert_eq!(
        (finding.kind, &finding.location),
        (Kind::Deadlock, &line("let _other"))
    );
    for part in [
        "which `rx` holds",
        "which `tx` holds",
        &line("let _own"),
        "kernel/tx",
    ] {
        assert!(finding.to_string().contains(part), "{part}: {finding}");
    }
}

#[test]
fn joining_a_thread_that_needs_a_held_mutex_ends_a_busy_program() {
    let outcome = alone(|machine| {
        static LOCK: Mutex<()> = Mutex::new(());
        thread::spawn(|| thread::sleep(Duration::from_secs(3600)));
        let _held = LOCK.lock();
        let worker = machine.kernel().spawn("worker", |_| drop(LOCK.lock()));
        worker.unwrap().join().unwrap();
    });
    if let Some((passed, log)) = outcome {
        assert!(
            !passed && log.contains("waits for `worker` to exit"),
            "{log}"
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_lost_wakeup_ends_the_program_with_each_threads_line() {
    let outcome = alone(|machine| {
        let (done, is_done) = mpsc::channel();
        machine.kernel().wakeup(CHANNEL);
        let worker = machine.kernel().spawn("worker", move |me| {
            me.kernel().sleep(CHANNEL, "work").wait().unwrap();
            done.send(()).unwrap();
        });
        let waiter = thread::spawn(move || is_done.recv());
        // The C library's join waits on a futex that is not marked as private.
        thread::spawn(move || waiter.join());
        let worker = worker.unwrap();
        worker.join().unwrap();
    });
    let Some((passed, log)) = outcome else { return };
    for part in [
        "error[deadlock]",
        &format!("--> {}", line("\"work\").wait()")),
        &format!("waits for `worker` to exit at {}", line("worker.join()")),
        "waits outside kthread",
        "kernel/worker",
    ] {
        assert!(!passed && log.contains(part), "{part}: {log}");
    }
}

#[test]
fn a_sleep_is_no_deadlock_while_anything_could_still_end_it() {
    let outcome = alone(|machine| {
        let kernel = machine.kernel();
        let idle = |me: &kthread::Current| _ = me.kernel().sleep(Channel::of(me), "idle").wait();
        kernel.spawn("daemon", idle).unwrap();
        let delays: [fn(&Kernel); 4] = [
            |_| thread::sleep(A_WHILE),
            |_| _ = mpsc::channel::<()>().1.recv_timeout(A_WHILE),
            |kernel| {
                _ = kernel
                    .sleep(Channel::of(kernel), "nap")
                    .timeout(A_WHILE)
                    .wait()
            },
            |_| _ = Command::new("sleep").arg("0.5").output(),
        ];
        for delay in delays {
            let waker = kernel.clone();
            let start_waker = || {
                thread::spawn(move || {
                    delay(&waker);
                    waker.wakeup(CHANNEL)
                });
            };
            kernel
                .sleep(CHANNEL, "patient")
                .wait_after(start_waker)
                .unwrap();
        }
    });
    assert!(outcome.as_ref().is_none_or(|it| it.0), "{outcome:?}");
}

#[test]
fn an_order_is_kept_for_as_long_as_its_mutexes_live() {
    let machine = Machine::new(Spec::default());
    let mut pair = [Mutex::new(()), Mutex::new(())];
    drop((pair[0].lock(), pair[1].lock()));
    pair = [Mutex::new(()), Mutex::new(())];
    drop((pair[1].lock(), pair[0].lock()));
    assert_eq!(machine.take_findings(), []);
    let _both = (pair[0].lock(), pair[1].lock());
    let [finding] = <[_; 1]>::try_from(machine.take_findings()).unwrap();
    assert_eq!(
        (finding.kind, finding.location),
        (Kind::LockOrder, line("let _both"))
    );
    assert!(finding.notes[1].contains(&line("drop((pair[1]")));
}

#[test]
fn only_a_sleepable_mutex_may_be_held_for_a_sleep_even_one_that_is_not_needed() {
    for (mutex, kinds) in [
        (Mutex::new(()).sleepable(), vec![]),
        (Mutex::new(()), vec![Kind::SleepUnderLock]),
    ] {
        let (machine, _held) = (Machine::new(Spec::default()), mutex.lock());
        machine
            .kernel()
            .sleep(CHANNEL, "ready")
            .until(|| true)
            .unwrap();
        assert_eq!(
            Vec::from_iter(machine.finish().iter().map(|it| it.kind)),
            kinds
        );
    }
}
