//! The manual pages' buffer daemon: started in SYSINIT order, and suspended at shutdown before
//! the last sync, so that the two never write at once.

use std::time::Duration;

use kthread::{
    Channel, Current, Daemon, Error, Kernel, Mutex, Order, Priority, Process, ShutdownEvent, Slot,
    Subsystem,
};

static DIRTY_BLOCKS: Mutex<Vec<u32>> = Mutex::new(Vec::new());

static BUFDAEMON_PROCESS: Slot<Process> = Slot::new();
static BUFDAEMON: Daemon = Daemon::process("bufdaemon", buf_daemon, Some(&BUFDAEMON_PROCESS));

fn buf_daemon(me: &Current) {
    let process = me.process();
    process
        .suspend_on(ShutdownEvent::PreSync, Priority::LAST)
        .expect("no memory for a handler");
    loop {
        me.suspend_check();
        let mut dirty = DIRTY_BLOCKS.lock();
        flush("bufdaemon", &mut dirty);
        me.kernel().wakeup(Channel::of(&DIRTY_BLOCKS));
        // A suspend request wakes this channel, so shutdown does not wait out the time-out.
        let idle = me.kernel().sleep(process.channel(), "psleep");
        let _ = idle.timeout(Duration::from_secs(30)).wait_with(&mut dirty);
    }
}

fn flush(writer: &str, dirty: &mut Vec<u32>) {
    for block in dirty.drain(..) {
        println!("{writer} wrote block {block}");
    }
}

fn main() -> Result<(), Error> {
    let kernel = Kernel::global();
    kernel.sysinit(Subsystem::KTHREAD_BUF, Order::FIRST, |kernel| {
        BUFDAEMON.start(kernel)
    })?;
    kernel.on_shutdown(ShutdownEvent::PostSync, Priority::FIRST, |_, _| {
        flush("shutdown", &mut DIRTY_BLOCKS.lock())
    })?;
    kernel.startup()?;
    let daemon = BUFDAEMON_PROCESS.get().expect("start-up stores the handle");

    let mut dirty = DIRTY_BLOCKS.lock();
    dirty.extend([1, 2, 3]);
    kernel.wakeup(daemon.channel());
    while !dirty.is_empty() {
        kernel
            .sleep(Channel::of(&DIRTY_BLOCKS), "flush")
            .wait_with(&mut dirty)?;
    }
    dirty.push(4);
    drop(dirty);

    kernel.shutdown(0);
    print!("{}", kernel.ps());
    Ok(())
}
