//! Controllers that are slow, unusual, or wrong in ways that real ones are.

use std::{
    ptr::NonNull,
    sync::{Arc, Mutex},
    time::Duration,
};

use busdma::source::Part;
use busdma_nvme::{Error, Identity, Nvme, Options};
use busdma_sim::nvme::Controller;
use kthread::{Host, Kernel, Start, StdHost, Task};

use crate::{
    faulty::{Faulty, pointer},
    machine,
};

fn identity_of(change: impl FnOnce(&mut Faulty)) -> Result<Identity, Error> {
    let (machine, mut model) = (machine("direct"), Faulty::new(None));
    change(&mut model);
    let disk = Nvme::<Vec<u8>>::attach(machine.plug(model), machine.kernel(), Options::new())?;
    Ok(disk.identity().clone())
}

#[test]
fn the_block_size_comes_from_the_format_in_use() {
    // Format 1 has 512 bytes, and format 17 has 4,096. Only past 16 formats does bit 5 count.
    for (last_format, block_size) in [(15, 512), (17, 4096)] {
        let changes = vec![(25, last_format), (26, 0x21), (134, 9), (198, 12)];
        let identity = identity_of(|model| model.namespace = changes);
        assert_eq!(identity.unwrap().block_size, block_size);
    }
    let with_metadata = identity_of(|model| model.namespace = vec![(128, 8)]);
    assert!(with_metadata.unwrap_err().to_string().contains("metadata"));
}

#[test]
fn any_transfer_limit_is_understood() {
    for (exponent, kib) in [(0, 256), (1, 8), (5, 128), (7, 256), (52, 256), (255, 256)] {
        let identity = identity_of(|model| model.identity = vec![(77, exponent)]);
        assert_eq!(identity.unwrap().max_transfer, kib << 10);
    }
}

#[test]
fn each_unsuitable_capability_is_named() {
    for (register, flip, fault) in [
        (0, 1023, "allows no commands in a queue"),
        (4, 1 << 5, "does not offer NVM commands"),
        (4, 1 << 16, "does not offer 4 KiB pages"),
    ] {
        let change = move |offset, value| value ^ (flip * u64::from(offset == register));
        let identity = identity_of(|model| model.on_read = Box::new(change));
        assert_eq!(identity, Err(Error::Controller(fault)));
    }
}

#[test]
fn the_admin_rings_have_a_multiple_of_64_entries() {
    let machine = machine("direct");
    let device = machine.plug(Faulty::new(None));
    let _disk = Nvme::<Vec<u8>>::attach(device.clone(), machine.kernel(), Options::new()).unwrap();
    let last_entries = device.registers(0).unwrap().read32(0x24);
    assert_eq!(last_entries & 0x003f_003f, 0x003f_003f);
}

#[test]
fn no_data_pointer_lies_in_the_last_entry_of_a_page() {
    const LARGEST: usize = 256 << 10;
    let real = Controller::in_memory(LARGEST).max_transfer(LARGEST);
    let (machine, mut model) = (machine("direct"), Faulty::new(None).over(real));
    let lists = Arc::new(Mutex::new(Vec::new()));
    let seen = lists.clone();
    model.on_command = Box::new(move |(queue, command), _| {
        if queue == 1 {
            assert_eq!(command[12] as usize + 1, LARGEST / 512);
            seen.lock().unwrap().push(pointer(&command, 8));
        }
        0
    });
    let options = Options::new().bytes_in_flight(usize::MAX);
    let disk = Nvme::attach(machine.plug(model), machine.kernel(), options).unwrap();
    // A buffer that starts inside a page has 65 of them, so its list has 64 entries.
    let write = |_| {
        let memory = vec![0_u8; LARGEST + 8192];
        let start = memory.as_ptr().align_offset(4096) + 512;
        disk.write(0, Part::new(memory, start..start + LARGEST).unwrap())
    };
    for pending in Vec::from_iter((0..disk.depth()).map(write)) {
        pending.wait().unwrap();
    }
    let lists = lists.lock().unwrap();
    assert_eq!(lists.len(), 32);
    assert!(lists.iter().all(|list| list % 4096 + 64 * 8 < 4096));
}

/// A host for one thread, whose clock moves only when that sleeps, by a tenth of a second.
#[derive(Clone, Default)]
struct Clock(Arc<Mutex<Duration>>);

// SAFETY: it starts no thread, and its tasks are `StdHost`'s. It never blocks, so none needs waking.
unsafe impl Host for Clock {
    fn spawn(&self, _: Start) -> Result<(), kthread::Error> {
        Err(kthread::Error::NoMemory)
    }
    fn now(&self) -> Duration {
        *self.0.lock().unwrap()
    }
    fn mask_interrupts(&self) -> usize {
        0
    }
    unsafe fn restore_interrupts(&self, _: usize) {}
    unsafe fn unpark(&self, _: NonNull<Task>) {}
    fn park(&self, _: Option<Duration>) {
        *self.0.lock().unwrap() += Duration::from_millis(100);
    }
    fn current(&self) -> NonNull<Task> {
        StdHost.current()
    }
}

/// Attaches and shuts down a controller that shows the `late` bits of its status only after `seconds`.
fn run_slowly(mut model: Faulty, late: u64, seconds: u64) -> Result<(), Error> {
    let (machine, clock) = (machine("direct"), Clock::default());
    let kernel = Kernel::builder(clock.clone()).build().unwrap();
    let mut on_read = model.on_read;
    model.on_read = Box::new(move |offset, value| match offset {
        0x1c if clock.now() < Duration::from_secs(seconds) => value & !late,
        _ => on_read(offset, value),
    });
    Nvme::<Vec<u8>>::attach(machine.plug(model), &kernel, Options::new().polled())?.shut_down()
}

fn timed_out(millis: u64) -> Result<(), Error> {
    Err(Error::TimedOut(Duration::from_millis(millis)))
}

#[test]
fn a_start_may_take_the_longer_of_the_two_stated_times() {
    // The first field says half a second. The second counts only if the controller says that it has one.
    for (has_second, halves, seconds, expected) in [
        (true, 400, 199, Ok(())),
        (true, 400, 201, timed_out(200_000)),
        (true, 0, 1, timed_out(500)),
        (false, 400, 1, timed_out(500)),
    ] {
        let mut model = Faulty::new(None);
        model.on_read = Box::new(move |offset, value| match offset {
            0x04 => value | u64::from(has_second) << 27,
            0x68 => 0xffff << 16 | halves,
            _ => value,
        });
        assert_eq!(run_slowly(model, 1, seconds), expected);
    }
}

#[test]
fn a_shutdown_may_take_its_stated_time_but_at_least_5_seconds_and_at_most_60() {
    for (stated_micros, seconds, expected) in [
        (0, 4, Ok(())),
        (0, 6, timed_out(5000)),
        (20_000_000, 19, Ok(())),
        (20_000_000, 21, timed_out(20_000)),
        (u32::MAX, 61, timed_out(60_000)),
    ] {
        let mut model = Faulty::new(None);
        model.identity = (88..).zip(stated_micros.to_le_bytes()).collect();
        assert_eq!(run_slowly(model, 3 << 2, seconds), expected);
    }
}
