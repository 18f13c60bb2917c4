use std::ptr::NonNull;
use std::time::Duration;

use kthread::{Error, Exit, Host, Kernel, Start, StdHost, Task, conformance};

use crate::Count;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    ClockRunsBack,
    LosesTokens,
    NeverRunsThreads,
    IgnoresStackSize,
    IgnoresCpu,
}

/// The standard host without unwinding, with a fault.
struct Port(Fault);

// SAFETY: its tasks and tokens are `StdHost`'s, and no fault breaks a rule that safety rests on.
unsafe impl Host for Port {
    fn spawn(&self, start: Start) -> Result<(), Error> {
        match self.0 {
            Fault::NeverRunsThreads => drop(start),
            Fault::IgnoresStackSize => drop(std::thread::spawn(|| start.run())),
            Fault::IgnoresCpu if start.cpu().is_some() => drop(std::thread::spawn(|| start.run())),
            _ => StdHost.spawn(start)?,
        }
        Ok(())
    }

    fn current(&self) -> NonNull<Task> {
        StdHost.current()
    }

    fn park(&self, deadline: Option<Duration>) {
        match self.0 {
            Fault::ClockRunsBack => std::thread::sleep(Duration::from_millis(1)),
            _ => StdHost.park(deadline),
        }
    }

    unsafe fn unpark(&self, task: NonNull<Task>) {
        if self.0 != Fault::LosesTokens {
            // SAFETY: `task` is a live `StdHost` thread's and interrupts are masked, as `unpark` requires.
            unsafe { StdHost.unpark(task) }
        }
    }

    fn now(&self) -> Duration {
        match self.0 {
            Fault::ClockRunsBack => Duration::from_secs(1 << 30) - StdHost.now(),
            _ => StdHost.now(),
        }
    }

    fn mask_interrupts(&self) -> usize {
        StdHost.mask_interrupts()
    }

    unsafe fn restore_interrupts(&self, saved: usize) {
        // SAFETY: `saved` is from the latest masking not yet undone, as required, which was `StdHost`'s.
        unsafe { StdHost.restore_interrupts(saved) }
    }
}

fn kernel(fault: Fault) -> Kernel {
    Kernel::builder(Port(fault)).build().unwrap()
}

#[test]
fn the_standard_host_conforms_with_and_without_unwinding() {
    assert_eq!(conformance::run(&Kernel::new()), Ok(()));
    assert_eq!(conformance::run(&kernel(Fault::None)), Ok(()));
}

#[test]
fn the_conformance_suite_names_each_fault() {
    for (fault, check) in [
        (Fault::ClockRunsBack, "clock"),
        (Fault::LosesTokens, "early token"),
        (Fault::NeverRunsThreads, "spawn"),
        (Fault::IgnoresStackSize, "stack size"),
        (Fault::IgnoresCpu, "cpu"),
    ] {
        assert_eq!(conformance::run(&kernel(fault)).unwrap_err().check, check);
    }
}

#[test]
fn without_unwinding_exit_still_ends_the_thread_but_keeps_its_stack() {
    let dropped = Count::default();
    let captured = dropped.on_drop();
    let process = kernel(Fault::None).spawn_process("deep", |me| {
        let _captured = captured;
        me.exit_process(4)
    });
    assert_eq!(process.unwrap().join(), Ok(Exit::Code(4)));
    assert_eq!(dropped.get(), 0);
}

#[test]
fn without_unwinding_the_returning_forms_exit_with_destructors_run() {
    let dropped = Count::default();
    let captured = dropped.on_drop();
    let process = kernel(Fault::None).spawn_process("tidy", |me| {
        let _captured = captured;
        me.begin_process_exit(4).unwrap();
    });
    assert_eq!(process.unwrap().join(), Ok(Exit::Code(4)));
    assert_eq!(dropped.get(), 1);
}
