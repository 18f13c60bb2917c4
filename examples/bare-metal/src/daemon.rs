//! A daemon that writes 1 MiB through `busdma-nvme`, reads it back, and then idles.

use alloc::{vec, vec::Vec};
use core::{
    sync::atomic::{
        AtomicBool,
        Ordering::{Acquire, Release},
    },
    time::Duration,
};

use busdma_nvme::Nvme;
use kthread::{Channel, Current, Daemon, Kernel, Process, Slot};
use spin::Once;

use crate::{Result, contents, println};

/// Each takes half the bounce pool, and all are in flight at once.
const REQUESTS: usize = 32;
const REQUEST_SIZE: usize = 32 << 10;

pub static DISK: Once<Nvme> = Once::new();
pub static PROCESS: Slot<Process> = Slot::new();
pub static DESCRIPTOR: Daemon = Daemon::process("bufdaemon", run, Some(&PROCESS));
static IDLE: AtomicBool = AtomicBool::new(false);

fn run(me: &Current) {
    let disk = DISK.get().expect("the disk starts before the daemon");
    write_and_read_back(disk).expect("the disk works");
    IDLE.store(true, Release);
    me.kernel().wakeup(Channel::of(&IDLE));
    while me.keep_running() {
        let _ = me
            .kernel()
            .sleep(Channel::of(me), "idle")
            .suspendable()
            .wait();
    }
}

fn write_and_read_back(disk: &Nvme) -> Result {
    let offsets = || (0..REQUESTS).map(|index| index * REQUEST_SIZE);
    let block = |offset: usize| (offset / disk.identity().block_size) as u64;

    let buffers: Vec<_> = offsets()
        .map(|offset| (offset, contents(offset, REQUEST_SIZE)))
        .collect();
    let write = |(offset, buffer)| disk.write(block(offset), buffer);
    for write in disk.batch(|| buffers.into_iter().map(write).collect::<Vec<_>>()) {
        write.wait()?;
    }
    disk.flush()?;

    let read = |offset| (offset, disk.read(block(offset), vec![0; REQUEST_SIZE]));
    for (offset, read) in disk.batch(|| offsets().map(read).collect::<Vec<_>>()) {
        if read.wait()? != contents(offset, REQUEST_SIZE) {
            return Err("the disk gave back other bytes".into());
        }
    }
    println!(
        "busdma-nvme: wrote and read back {} bytes",
        REQUESTS * REQUEST_SIZE
    );
    Ok(())
}

pub fn wait_until_idle(kernel: &Kernel) -> Result {
    let sleep = kernel.sleep(Channel::of(&IDLE), "daemon");
    Ok(sleep
        .timeout(Duration::from_secs(60))
        .until(|| IDLE.load(Acquire))?)
}
