use std::cell::RefCell;
use std::sync::{Arc, Mutex, OnceLock};

use kthread::ShutdownEvent::{Final, PostSync, PreSync};
use kthread::{Error, Kernel, Order, Priority, State, StdHost, Subsystem};

use crate::{BRIEF, Count, eventually, idle, stop};

// Steps and handlers run on the caller's thread, so each test has its own record.
thread_local!(static RAN: RefCell<Vec<&'static str>> = const { RefCell::new(Vec::new()) });

fn note(name: &'static str) -> Result<(), Error> {
    RAN.with_borrow_mut(|ran| ran.push(name));
    Ok(())
}

kthread::sysinit!(Subsystem::KTHREAD_VM, Order::MIDDLE, |_| note("linked"));

#[test]
fn steps_run_once_by_subsystem_then_order_then_registration() {
    let kernel = Kernel::new();
    for (subsystem, order, name) in [
        (Subsystem::KTHREAD_BUF, Order::FIRST, "buf"),
        (Subsystem::KTHREAD_PAGE, Order::ANY, "page a"),
        (Subsystem::KTHREAD_PAGE, Order::ANY, "page b"),
        (Subsystem::KTHREAD_PAGE, Order(1), "page second"),
    ] {
        kernel
            .sysinit(subsystem, order, move |_| note(name))
            .unwrap();
    }
    let nested =
        |kernel: &Kernel| kernel.sysinit(Subsystem::KTHREAD_IDLE, Order::FIRST, |_| note("idle"));
    kernel
        .sysinit(Subsystem::KTHREAD_INIT, Order::FIRST, nested)
        .unwrap();
    kernel.startup().unwrap();
    kernel.startup().unwrap();
    assert_eq!(
        RAN.take(),
        ["page second", "page a", "page b", "linked", "buf", "idle"]
    );
}

#[test]
fn a_failed_step_stops_start_up_and_keeps_the_rest() {
    let kernel = Kernel::new();
    kernel
        .sysinit(Subsystem(1), Order::FIRST, |_| Err(Error::NoMemory))
        .unwrap();
    assert_eq!(
        (kernel.startup(), RAN.take()),
        (Err(Error::NoMemory), vec![])
    );
    assert_eq!((kernel.startup(), RAN.take()), (Ok(()), vec!["linked"]));
}

#[test]
fn handlers_run_by_event_then_priority_then_registration() {
    let kernel = Kernel::new();
    let ids = [
        (Final, Priority::FIRST, "final"),
        (PreSync, Priority::LAST, "pre last"),
        (PreSync, Priority::DEFAULT, "pre a"),
        (PreSync, Priority::DEFAULT, "removed"),
        (PostSync, Priority(i32::MIN), "post"),
        (PreSync, Priority::DEFAULT, "pre b"),
    ]
    .map(|(event, priority, name)| {
        let handler = move |_: &Kernel, howto| assert_eq!((howto, note(name)), (8, Ok(())));
        kernel.on_shutdown(event, priority, handler).unwrap()
    });
    assert!(kernel.remove_shutdown_handler(ids[3]));
    assert!(!kernel.remove_shutdown_handler(ids[3]));
    kernel.shutdown(8);
    assert_eq!(RAN.take(), ["pre a", "pre b", "pre last", "post", "final"]);
    kernel.run_shutdown_event(PostSync, 8);
    assert_eq!(RAN.take(), ["post"]);
}

#[test]
fn a_handler_can_shut_down_again_and_remove_itself() {
    let (kernel, id) = (Kernel::new(), Arc::new(OnceLock::new()));
    let own = id.clone();
    let registered = kernel.on_shutdown(PreSync, Priority::FIRST, move |kernel, _| {
        note("once").unwrap();
        assert!(!kthread::holds_mutex());
        kernel.shutdown(0);
        assert!(kernel.remove_shutdown_handler(*own.get().unwrap()));
    });
    id.set(registered.unwrap()).unwrap();
    kernel.shutdown(0);
    kernel.shutdown(0);
    assert_eq!(RAN.take(), ["once"]);
}

#[test]
fn removing_a_running_handler_waits_for_it() {
    let (kernel, gate) = (Kernel::new(), Count::default());
    let held = gate.clone();
    let id = kernel
        .on_shutdown(Final, Priority::FIRST, move |_, _| held.wait())
        .unwrap();
    let runner = kernel
        .spawn("runner", |me| me.kernel().shutdown(0))
        .unwrap();
    crate::await_sleep(&runner, "gate");
    let remover = kernel
        .spawn("remover", move |me| {
            assert!(me.kernel().remove_shutdown_handler(id))
        })
        .unwrap();
    assert_eq!(remover.join_timeout(BRIEF), Err(Error::TimedOut));
    gate.bump();
    stop(&remover);
}

fn logging(builder: kthread::KernelBuilder<StdHost>) -> (Kernel, Arc<Mutex<Vec<String>>>) {
    let lines = Arc::new(Mutex::new(Vec::new()));
    let log = lines.clone();
    let builder = builder.logger(move |line| log.lock().unwrap().push(line.to_string()));
    (builder.build().unwrap(), lines)
}

#[test]
fn the_shutdown_handler_suspends_its_daemon_within_60_s_and_logs_it() {
    let (kernel, lines) = logging(Kernel::builder(StdHost));
    let thread = kernel
        .thread("flush")
        .in_new_process("bufdaemon")
        .spawn(idle)
        .unwrap();
    thread
        .process()
        .suspend_on(PreSync, Priority::LAST)
        .unwrap();
    kernel.shutdown(0);
    assert_eq!(thread.state(), State::Suspended);
    assert_eq!(
        *lines.lock().unwrap(),
        [
            "shutdown: waiting up to 60s for process `bufdaemon`",
            "shutdown: process `bufdaemon` stopped"
        ]
    );
    stop(&thread);
}

#[test]
fn shutdown_goes_on_past_a_daemon_that_is_stuck_or_gone() {
    let (kernel, lines) = logging(Kernel::builder(StdHost).shutdown_timeout(BRIEF));
    let gate = Count::default();
    let stuck = kernel.spawn("stuck", gate.then(|_| ())).unwrap();
    let gone = kernel.spawn("gone", |_| ()).unwrap();
    gone.join().unwrap();
    stuck.suspend_on(PreSync, Priority::FIRST).unwrap();
    gone.suspend_on(Final, Priority::FIRST).unwrap();
    kernel.shutdown(0);
    gate.bump();
    let lines = lines.lock().unwrap();
    assert_eq!(lines[1], "shutdown: thread `stuck` did not stop: timed out");
    assert_eq!(lines[3], "shutdown: thread `gone` has exited");
}

#[test]
fn a_kernel_is_freed_with_its_last_handle_despite_its_handlers() {
    let freed = Count::default();
    let witness = freed.on_drop();
    let kernel = Kernel::builder(StdHost)
        .logger(move |_| _ = &witness)
        .build()
        .unwrap();
    let thread = kernel.spawn("brief", |_| ()).unwrap();
    thread.suspend_on(PreSync, Priority::FIRST).unwrap();
    drop((kernel, thread));
    eventually(|| freed.get() == 1);
}
