use std::time::Duration;

use kthread::{Error, Exit, Kernel, State};

use crate::{AMPLE, BRIEF, Count, await_sleep, blocked_in, eventually, idle, stop};

#[test]
fn a_suspended_thread_runs_nothing_until_it_is_resumed() {
    let laps = Count::default();
    let thread = Kernel::new().spawn("worker", laps.laps()).unwrap();
    thread.suspend(AMPLE).unwrap();
    assert_eq!(thread.state(), State::Suspended);
    laps.assert_still();
    thread.resume().unwrap();
    laps.assert_rising();
    stop(&thread);
}

#[test]
fn no_time_out_and_the_longest_one_both_wait() {
    for timeout in [None, Some(Duration::MAX)] {
        let gate = Count::default();
        let thread = Kernel::new().spawn("late", gate.then(idle)).unwrap();
        let target = thread.clone();
        let outcome = blocked_in("suspend", move || target.suspend(timeout));
        gate.bump();
        assert_eq!(outcome(), Ok(()));
        stop(&thread);
    }
}

#[test]
fn a_timed_out_request_stays() {
    let gate = Count::default();
    let thread = Kernel::new().spawn("late", gate.then(idle)).unwrap();
    assert_eq!(thread.suspend(BRIEF), Err(Error::TimedOut));
    gate.bump();
    eventually(|| thread.state() == State::Suspended);
    stop(&thread);
}

#[test]
fn resume_withdraws_a_timed_out_request() {
    let gate = Count::default();
    let thread = Kernel::new()
        .spawn("late", gate.then(|me| me.suspend_check()))
        .unwrap();
    assert_eq!(thread.suspend(BRIEF), Err(Error::TimedOut));
    thread.resume().unwrap();
    gate.bump();
    assert_eq!(thread.join_timeout(AMPLE), Ok(Exit::Code(0)));
}

#[test]
fn suspending_twice_succeeds_at_once_and_does_not_nest() {
    let laps = Count::default();
    let thread = Kernel::new().spawn("worker", laps.laps()).unwrap();
    thread.suspend(AMPLE).unwrap();
    assert_eq!(thread.suspend(Duration::ZERO), Ok(()));
    thread.resume().unwrap();
    laps.assert_rising();
    stop(&thread);
}

#[test]
fn resume_interrupts_a_waiting_suspend() {
    let gate = Count::default();
    let thread = Kernel::new()
        .thread("deaf")
        .in_new_process("deaf")
        .spawn(gate.then(|_| ()))
        .unwrap();
    let (target, process) = (thread.clone(), thread.process());
    let of_thread = blocked_in("suspend", move || target.suspend(None));
    let of_process = blocked_in("suspend", move || process.suspend(None));
    thread.resume().unwrap();
    assert_eq!(of_thread(), Err(Error::Interrupted));
    thread.process().resume().unwrap();
    assert_eq!(of_process(), Err(Error::Interrupted));
    gate.bump();
}

#[test]
fn an_exit_or_a_panic_ends_a_waiting_suspend_and_fails_later_calls() {
    for panics in [false, true] {
        let gate = Count::default();
        let body = gate.then(move |_| assert!(!panics, "on purpose"));
        let thread = Kernel::new()
            .thread("brief")
            .in_new_process("brief")
            .spawn(body)
            .unwrap();
        let (target, process) = (thread.clone(), thread.process());
        let of_thread = blocked_in("suspend", move || target.suspend(None));
        let of_process = blocked_in("suspend", move || process.suspend(None));
        gate.bump();
        assert_eq!([of_thread(), of_process()], [Err(Error::Exited); 2]);

        let process = thread.process();
        let later = [
            thread.suspend(None),
            thread.resume(),
            process.suspend(None),
            process.resume(),
        ];
        assert_eq!(later, [Err(Error::Exited); 4]);
        assert_eq!((thread.name(), process.name()), ("brief", "brief"));
    }
}

#[test]
fn only_kernel_threads_and_processes_can_be_controlled() {
    let kernel = Kernel::new();
    let (me, process0) = (kernel.current(), kernel.process0());
    let outcomes = [
        me.thread().suspend(None),
        me.thread().resume(),
        me.thread().request_stop(),
        me.thread().join().map(drop),
        process0.suspend(None),
        process0.resume(),
        process0.request_stop(),
        process0.join().map(drop),
    ];
    assert_eq!(outcomes, [Err(Error::NotKernelThread); 8]);
    assert!(me.keep_running());
}

#[test]
fn resuming_a_running_thread_changes_nothing() {
    let laps = Count::default();
    let thread = Kernel::new().spawn("worker", laps.laps()).unwrap();
    assert_eq!(thread.resume(), Ok(()));
    laps.assert_rising();
    assert_eq!(thread.suspend(AMPLE), Ok(()));
    stop(&thread);
}

#[test]
fn a_process_is_suspended_only_once_every_thread_that_checks_has_stopped() {
    let (kernel, gate, laps) = (Kernel::new(), Count::default(), Count::default());
    let process = kernel.spawn_process("pool", laps.laps()).unwrap();
    let rest = gate.then(laps.laps());
    let late = kernel.thread("late").in_process(&process).spawn(|me| {
        me.suspend_check();
        rest(me);
    });
    await_sleep(&late.unwrap(), "gate");
    laps.assert_rising();
    assert_eq!(process.suspend(BRIEF), Err(Error::TimedOut));
    gate.bump();
    process.suspend(AMPLE).unwrap();
    assert!(
        process
            .threads()
            .iter()
            .all(|thread| thread.state() == State::Suspended)
    );
    laps.assert_still();
    process.resume().unwrap();
    laps.assert_rising();
    process.request_stop().unwrap();
    assert_eq!(process.join(), Ok(Exit::Code(0)));
}

#[test]
fn a_helper_that_has_made_no_check_does_not_hold_up_its_process_and_stops_at_its_first() {
    let (kernel, gate, laps) = (Kernel::new(), Count::default(), Count::default());
    let process = kernel.spawn_process("daemon", laps.laps()).unwrap();
    let helper = kernel.thread("helper").in_process(&process);
    let helper = helper.spawn(gate.then(laps.laps())).unwrap();
    assert_eq!(process.suspend(AMPLE), Ok(()));
    laps.assert_still();
    gate.bump();
    eventually(|| helper.state() == State::Suspended);
    laps.assert_still();
    process.request_stop().unwrap();
}

#[test]
fn a_helper_that_was_never_started_does_not_answer_for_its_process() {
    let (kernel, gate) = (Kernel::new(), Count::default());
    let process = kernel.spawn_process("daemon", gate.then(idle)).unwrap();
    let helper = kernel.thread("helper").in_process(&process);
    helper.start_stopped().spawn(idle).unwrap();
    assert_eq!(process.suspend(BRIEF), Err(Error::TimedOut));
    gate.bump();
    assert_eq!(process.suspend(AMPLE), Ok(()));
    process.request_stop().unwrap();
}

#[test]
fn suspend_wakes_sleepers_on_the_handle() {
    let kernel = Kernel::new();
    let thread = kernel
        .thread("daemon")
        .in_new_process("daemon")
        .spawn(idle)
        .unwrap();
    let sleep_on = |channel| {
        let kernel = kernel.clone();
        blocked_in("handle", move || kernel.sleep(channel, "handle").wait())
    };
    let (on_thread, on_process) = (
        sleep_on(thread.channel()),
        sleep_on(thread.process().channel()),
    );
    thread.suspend(AMPLE).unwrap();
    assert_eq!(on_thread(), Ok(()));
    thread.process().suspend(AMPLE).unwrap();
    assert_eq!(on_process(), Ok(()));
    stop(&thread);
}

#[test]
fn a_daemon_on_its_way_to_sleep_on_its_handle_still_gets_the_wakeup() {
    let gate = Count::default();
    let body = gate.then(|me| {
        me.kernel()
            .sleep(me.process().channel(), "psleep")
            .wait()
            .unwrap();
        me.suspend_check();
    });
    let process = Kernel::new().spawn_process("daemon", body).unwrap();
    assert_eq!(process.suspend(Duration::ZERO), Err(Error::TimedOut));
    gate.bump();
    let thread = &process.threads()[0];
    eventually(|| thread.state() == State::Suspended);
    stop(thread);
}

#[test]
fn thread_and_process_requests_are_independent() {
    let laps = Count::default();
    let thread = Kernel::new()
        .thread("worker")
        .in_new_process("pool")
        .spawn(laps.laps())
        .unwrap();
    let process = thread.process();
    thread.suspend(AMPLE).unwrap();
    process.suspend(AMPLE).unwrap();
    process.resume().unwrap();
    laps.assert_still();
    process.suspend(AMPLE).unwrap();
    thread.resume().unwrap();
    laps.assert_still();
    process.resume().unwrap();
    laps.assert_rising();
    stop(&thread);
}

#[test]
fn a_thread_added_to_a_suspended_process_waits_for_the_resume() {
    let (kernel, ran) = (Kernel::new(), Count::default());
    let process = kernel.spawn_process("pool", idle).unwrap();
    process.suspend(AMPLE).unwrap();
    kernel
        .thread("new")
        .in_process(&process)
        .spawn(ran.laps())
        .unwrap();
    ran.assert_still();
    assert_eq!(ran.get(), 0);
    process.resume().unwrap();
    ran.assert_rising();
    process.request_stop().unwrap();
}

#[test]
fn a_started_thread_no_longer_counts_as_stopped() {
    let gate = Count::default();
    let thread = Kernel::new()
        .thread("deaf")
        .start_stopped()
        .spawn(gate.then(|_| ()))
        .unwrap();
    thread.start().unwrap();
    await_sleep(&thread, "gate");
    assert_eq!(thread.suspend(BRIEF), Err(Error::TimedOut));
    gate.bump();
}

#[test]
fn waiting_for_oneself_is_refused() {
    let process = Kernel::new().spawn_process("vain", |me| {
        let (thread, process) = (me.thread(), me.process());
        let outcomes = [
            thread.suspend(None),
            process.suspend(None),
            thread.join().map(drop),
            process.join().map(drop),
        ];
        assert_eq!(outcomes, [Err(Error::Deadlock); 4]);
    });
    assert_eq!(process.unwrap().join(), Ok(Exit::Code(0)));
}
