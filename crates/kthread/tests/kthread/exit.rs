use kthread::{Channel, Error, Exit, Kernel, State};

use crate::{AMPLE, BRIEF, Count, await_sleep, blocked_in, idle, stop};

#[test]
fn exit_from_depth_runs_destructors_and_gives_every_joiner_the_code() {
    fn descend(depth: u32, dropped: &Count) {
        let _guard = dropped.on_drop();
        match depth {
            0 => kthread::exit(42),
            _ => descend(depth - 1, dropped),
        }
    }
    let dropped = Count::default();
    let count = dropped.clone();
    let thread = Kernel::new()
        .spawn("deep", move |_| descend(9, &count))
        .unwrap();
    assert_eq!(thread.join(), Ok(Exit::Code(42)));
    assert_eq!(dropped.get(), 10);
    assert_eq!(thread.clone().join(), Ok(Exit::Code(42)));
    assert_eq!(thread.state(), State::Exited);
}

#[test]
fn exit_wakes_the_thread_handle_and_the_last_exit_the_process_handle() {
    let (kernel, first_gate, last_gate) = (Kernel::new(), Count::default(), Count::default());
    let first = kernel
        .thread("first")
        .in_new_process("pair")
        .spawn(first_gate.then(|_| ()))
        .unwrap();
    let process = first.process();
    let last = last_gate.then(|me| me.set_exit_code(3));
    kernel
        .thread("last")
        .in_process(&process)
        .spawn(last)
        .unwrap();
    let (handle, target) = (first.clone(), process.clone());
    let on_thread = blocked_in("td", move || {
        handle.kernel().sleep(handle.channel(), "td").wait()
    });
    let on_process = blocked_in("p", move || {
        target.kernel().sleep(target.channel(), "p").wait().unwrap();
        target.exit_status().cloned()
    });

    first_gate.bump();
    assert_eq!(on_thread(), Ok(()));
    assert_eq!(process.join_timeout(BRIEF), Err(Error::TimedOut));
    last_gate.bump();
    assert_eq!(on_process(), Some(Exit::Code(3)));
}

#[test]
fn a_panic_reaches_the_joiners_of_the_thread_and_its_process() {
    let (kernel, gate) = (Kernel::new(), Count::default());
    let process = kernel.spawn_process("pair", gate.then(|_| ())).unwrap();
    let block = std::hint::black_box(7);
    let thread = kernel
        .thread("faulty")
        .in_process(&process)
        .spawn(move |_| panic!("bad block {block}"));
    let panicked = Ok(Exit::Panicked("bad block 7".into()));
    assert_eq!(thread.unwrap().join(), panicked);
    gate.bump();
    assert_eq!(process.join(), panicked);
}

#[test]
fn process_exit_interrupts_the_other_threads_and_waits_for_them() {
    let (kernel, go, slow) = (Kernel::new(), Count::default(), Count::default());
    let leader = kernel
        .thread("leader")
        .in_new_process("pool")
        .spawn(go.then(|me| me.exit_process(9)))
        .unwrap();
    let process = leader.process();
    let add = |name| kernel.thread(name).in_process(&process);
    let sleeper = add("sleeper").spawn(|me| {
        let outcome = me
            .kernel()
            .sleep(Channel::of(me), "pcatch")
            .interruptible()
            .wait();
        assert_eq!(outcome, Err(Error::Interrupted));
    });
    let suspended = add("suspended").spawn(idle).unwrap();
    let checker = add("checker").spawn(slow.then(|_| {
        kthread::suspend_check();
        unreachable!("the check must exit");
    }));
    suspended.suspend(AMPLE).unwrap();

    go.bump();
    assert_eq!(sleeper.unwrap().join(), Ok(Exit::Code(0)));
    assert_eq!(suspended.join(), Ok(Exit::Code(0)));
    await_sleep(&leader, "exit");
    assert_eq!(leader.suspend(None), Err(Error::Exited));
    slow.bump();
    assert_eq!(leader.join(), Ok(Exit::Code(9)));
    assert_eq!(checker.unwrap().exit_status(), Some(&Exit::Code(0)));
    assert_eq!(process.exit_status(), Some(&Exit::Code(9)));
}

#[test]
fn a_dying_or_dead_process_takes_no_threads() {
    let (kernel, gate) = (Kernel::new(), Count::default());
    let process = kernel.spawn_process("dying", gate.then(|_| ())).unwrap();
    let add = || kernel.thread("late").in_process(&process).spawn(|_| ());
    process.request_stop().unwrap();
    assert_eq!(add(), Err(Error::Exited));
    gate.bump();
    process.join().unwrap();
    assert_eq!(add(), Err(Error::Exited));
}

#[test]
fn process_exit_in_process_0_ends_only_the_caller() {
    let kernel = Kernel::new();
    let bystander = kernel.spawn("bystander", idle).unwrap();
    let thread = kernel.spawn("quitter", |me| me.exit_process(5)).unwrap();
    assert_eq!(thread.join(), Ok(Exit::Code(5)));
    assert_eq!(bystander.suspend(AMPLE), Ok(()));
    stop(&bystander);
}

#[test]
fn a_stop_request_ends_every_later_interruptible_sleep_and_no_other() {
    let gate = Count::default();
    let body = gate.then(|me| {
        let sleep = || me.kernel().sleep(Channel::of(me), "nap");
        assert_eq!(sleep().interruptible().wait(), Err(Error::Interrupted));
        assert_eq!(
            sleep().interruptible().until(|| false),
            Err(Error::Interrupted)
        );
        assert_eq!(sleep().timeout(BRIEF).wait(), Err(Error::TimedOut));
        assert!(me.stop_requested() && !me.keep_running());
    });
    let thread = Kernel::new().spawn("worker", body).unwrap();
    thread.request_stop().unwrap();
    gate.bump();
    assert_eq!(thread.join(), Ok(Exit::Code(0)));
    assert_eq!(thread.request_stop(), Ok(()));
}

#[test]
#[should_panic = "only a kernel thread can exit"]
fn a_foreign_thread_cannot_exit() {
    kthread::exit(1);
}

#[test]
#[cfg(target_os = "linux")]
fn errors_map_to_the_errno_values_of_the_c_library() {
    for (error, errno) in [
        (Error::TimedOut, libc::EWOULDBLOCK),
        (Error::Interrupted, libc::EINTR),
        (Error::Exited, libc::ESRCH),
        (Error::NotKernelThread, libc::EINVAL),
        (Error::Invalid(""), libc::EINVAL),
        (Error::ProcessLimit { limit: 1 }, libc::EAGAIN),
        (Error::NoMemory, libc::ENOMEM),
        (Error::Deadlock, libc::EDEADLK),
    ] {
        assert_eq!(error.errno(), errno, "{error}");
    }
}

#[test]
fn a_suspend_check_in_a_destructor_lets_the_exit_go_on() {
    struct Flushes(Count);
    impl Drop for Flushes {
        fn drop(&mut self) {
            kthread::suspend_check();
            self.0.bump();
        }
    }
    let flushed = Count::default();
    let flushes = Flushes(flushed.clone());
    let thread = Kernel::new().spawn("leaving", move |me| {
        let _flushes = flushes;
        me.thread().request_stop().unwrap();
        me.suspend_check();
        unreachable!();
    });
    assert_eq!(thread.unwrap().join(), Ok(Exit::Code(0)));
    assert_eq!(flushed.get(), 1);
}

#[test]
fn a_worker_can_join_the_thread_that_ends_its_process() {
    let (kernel, go) = (Kernel::new(), Count::default());
    let leader = kernel.thread("leader").in_new_process("pool");
    let leader = leader.spawn(go.then(|me| me.exit_process(3))).unwrap();
    let (process, watched) = (leader.process(), leader.clone());
    let worker = kernel.thread("worker").in_process(&process);
    let worker = worker
        .spawn(move |_| assert_eq!(watched.join(), Ok(Exit::Code(3))))
        .unwrap();
    await_sleep(&worker, "join");
    go.bump();
    assert_eq!(process.join_timeout(AMPLE), Ok(Exit::Code(3)));
    assert_eq!(worker.exit_status(), Some(&Exit::Code(0)));
}
