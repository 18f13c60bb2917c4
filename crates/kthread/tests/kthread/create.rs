use std::hint::black_box;
use std::sync::Barrier;

use kthread::{Channel, Daemon, Error, Exit, Kernel, Process, Slot, State, StdHost, Thread};

use crate::{BRIEF, Count, idle, stop};

#[test]
fn threads_join_process_0_by_default_and_ids_are_not_reused() {
    let kernel = Kernel::new();
    let first = kernel.spawn("first", |_| ()).unwrap();
    first.join().unwrap();
    let second = kernel
        .thread("second")
        .in_new_process("own")
        .spawn(|_| ())
        .unwrap();
    assert_eq!(first.process(), kernel.process0());
    assert_eq!([first.id(), second.id()], [1, 2]);
    assert_eq!([first.process().id(), second.process().id()], [0, 1]);
}

#[test]
fn a_stopped_thread_runs_only_after_start() {
    let thread = Kernel::new()
        .thread("held")
        .start_stopped()
        .spawn(|me| me.exit(1))
        .unwrap();
    thread.resume().unwrap();
    assert_eq!(thread.join_timeout(BRIEF), Err(Error::TimedOut));
    assert_eq!(thread.state(), State::Created);
    thread.start().unwrap();
    assert_eq!(thread.join(), Ok(Exit::Code(1)));
}

#[test]
fn a_started_thread_runs_however_soon_it_is_asked_to_stop() {
    let kernel = Kernel::new();
    for _ in 0..50 {
        let thread = kernel.thread("held").start_stopped().spawn(idle).unwrap();
        thread.start().unwrap();
        stop(&thread);
    }
}

#[test]
fn stopping_a_thread_that_never_started_drops_its_function_unrun() {
    let dropped = Count::default();
    let captured = dropped.on_drop();
    let thread = Kernel::new()
        .thread("held")
        .start_stopped()
        .spawn(|_| drop(captured))
        .unwrap();
    thread.request_stop().unwrap();
    assert_eq!(thread.join(), Ok(Exit::NeverRan));
    assert_eq!(dropped.get(), 1);
}

#[test]
fn the_process_limit_and_a_missing_stack_fail_and_leave_nothing_behind() {
    let kernel = Kernel::builder(StdHost).process_limit(1).build().unwrap();
    let slot = Slot::new();
    let add = || kernel.thread("worker").in_process_or_new(&slot, "pool");
    assert_eq!(
        add().stack_size(usize::MAX).spawn(idle),
        Err(Error::NoMemory)
    );
    assert_eq!((slot.get(), kernel.ps().iter().len()), (None, 0));

    let only = kernel
        .thread("only")
        .in_new_process("only")
        .spawn(idle)
        .unwrap();
    assert_eq!(add().spawn(idle), Err(Error::ProcessLimit { limit: 1 }));
    assert_eq!(slot.get(), None);
    stop(&only);
    stop(&add().spawn(idle).unwrap());
}

#[test]
fn bad_arguments_are_refused() {
    let kernel = Kernel::new();
    let foreign = Kernel::new().process0();
    assert!(matches!(
        kernel.thread("t").in_process(&foreign).spawn(idle),
        Err(Error::Invalid(_))
    ));
    assert!(matches!(
        kernel.thread("t").cpu(8191).spawn(idle),
        Err(Error::Invalid(_))
    ));
    assert!(matches!(
        Kernel::builder(StdHost).sleep_queues(0).build(),
        Err(Error::Invalid(_))
    ));
    assert_eq!(kernel.ps().iter().len(), 0);
}

#[test]
fn a_descriptor_stores_the_handle_before_the_daemon_runs() {
    static THREAD: Slot<Thread> = Slot::new();
    static PROCESS: Slot<Process> = Slot::new();
    let thread = Daemon::thread(
        "t",
        |me| assert_eq!(THREAD.get(), Some(me.thread())),
        Some(&THREAD),
    );
    let process = Daemon::process(
        "p",
        |me| assert_eq!(PROCESS.get(), Some(&me.process())),
        Some(&PROCESS),
    );
    let kernel = Kernel::new();
    thread.start(&kernel).unwrap();
    process.start(&kernel).unwrap();
    assert_eq!(THREAD.get().unwrap().join(), Ok(Exit::Code(0)));
    assert_eq!(PROCESS.get().unwrap().join(), Ok(Exit::Code(0)));
    assert!(matches!(thread.start(&kernel), Err(Error::Invalid(_))));
}

#[test]
fn simultaneous_first_adds_make_one_process() {
    for _ in 0..20 {
        let (kernel, slot, line) = (Kernel::new(), Slot::new(), Barrier::new(4));
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    line.wait();
                    kernel
                        .thread("worker")
                        .in_process_or_new(&slot, "pool")
                        .spawn(idle)
                        .unwrap();
                });
            }
        });
        let process = slot.get().unwrap();
        assert_eq!((process.threads().len(), kernel.ps().iter().len()), (4, 4));
        process.request_stop().unwrap();
    }
}

#[test]
fn names_are_kept_whole_and_given_to_the_operating_system() {
    const NAME: &str = "a name well over nineteen bytes";
    let kernel = Kernel::new();
    let thread = kernel.spawn(NAME, |_| {
        assert_eq!(std::thread::current().name(), Some(NAME));
        #[cfg(target_os = "linux")]
        assert_eq!(
            std::fs::read_to_string("/proc/thread-self/comm").unwrap(),
            "a name well ove\n"
        );
    });
    let thread = thread.unwrap();
    assert_eq!((thread.name(), thread.join()), (NAME, Ok(Exit::Code(0))));
    assert_eq!(
        kernel.spawn("nul\0byte", |_| ()).unwrap().name(),
        "nul\0byte"
    );
}

#[test]
fn stack_sizes_are_honoured_defaulted_and_raised() {
    fn fill<const BYTES: usize>(_: &kthread::Current) {
        black_box(&mut [1_u8; BYTES]);
    }
    let kernel = Kernel::new();
    let sized = |bytes| kernel.thread("sized").stack_size(bytes);
    let threads = [
        sized(32 << 20).spawn(fill::<{ 8 << 20 }>),
        sized(0).spawn(fill::<{ 256 << 10 }>),
        sized(1).spawn(fill::<{ 20 << 10 }>),
    ];
    for thread in threads {
        assert_eq!(thread.unwrap().join(), Ok(Exit::Code(0)));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_bound_thread_may_run_on_that_cpu_alone() {
    // SAFETY: the call takes no arguments.
    let cpu = usize::try_from(unsafe { libc::sched_getcpu() }).unwrap();
    let thread = Kernel::new().thread("bound").cpu(cpu).spawn(move |_| {
        let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
        assert!(
            status.contains(&format!("Cpus_allowed_list:\t{cpu}\n")),
            "{status}"
        );
    });
    assert_eq!(thread.unwrap().join(), Ok(Exit::Code(0)));
}

#[test]
fn a_layer_can_choose_the_handles_channels() {
    let (own, shared) = (Channel::from_address(8), Channel::from_address(16));
    let kernel = Kernel::new();
    let builder = kernel
        .thread("c")
        .in_new_process("c")
        .channel(own)
        .process_channel(shared);
    let thread = builder.start_stopped().spawn(move |_| {
        let me = kthread::current();
        assert_eq!(
            (me.thread().channel(), me.process().channel()),
            (own, shared)
        );
    });
    let thread = thread.unwrap();
    kernel
        .sleep(shared, "exit")
        .wait_after(|| thread.start().unwrap())
        .unwrap();
    assert_eq!(thread.exit_status(), Some(&Exit::Code(0)));
}
