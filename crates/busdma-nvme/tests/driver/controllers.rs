//! Controllers that fail.

use std::{
    panic::{self, AssertUnwindSafe},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use busdma_nvme::{Error, Nvme, Options};
use busdma_sim::{Machine, Spec};

use crate::{
    faulty::{DO_NOT_RETRY, Fault, Faulty, SHUTDOWN_NOTICE},
    machine,
};

#[test]
fn a_faulty_controller_gives_an_error_and_never_a_hang() {
    const FIRST: u32 = 1 << 16 | 0x0100;
    let timeout = Duration::from_millis(20);
    let stranger = Error::Controller("completed a command that is not in flight");
    for (fault, expected, returned) in [
        (Fault::Silence, Error::TimedOut(timeout), true),
        (Fault::Wedged, Error::TimedOut(timeout), false),
        (Fault::Posts(&[FIRST | 0xff]), stranger.clone(), true),
        (Fault::Posts(&[FIRST ^ 0x300]), stranger.clone(), true),
        (Fault::Posts(&[FIRST, FIRST]), stranger, true),
        (
            Fault::Posts(&[FIRST | 0x281 << 17 | DO_NOT_RETRY]),
            Error::Status {
                kind: 2,
                code: 0x81,
            },
            true,
        ),
    ] {
        let machine = machine("dma32");
        let device = machine.plug(Faulty::new(Some(fault)));
        let disk = Nvme::attach(device, machine.kernel(), Options::new().timeout(timeout)).unwrap();
        let failed = disk.read(0, vec![0_u8; 32 << 10]).wait().unwrap_err();
        assert_eq!(
            (failed.error, failed.buffer.is_some()),
            (expected, returned)
        );
        drop(disk);
        assert_eq!(
            machine.finish().is_empty(),
            returned,
            "what the controller may still use is leaked"
        );
    }
}

#[test]
fn the_interrupt_wakes_a_kernel_thread_and_the_shutdown_events_end_it_all() {
    let (machine, device) = (machine("dma32,bounce-pages=4"), Faulty::new(None));
    let (told, unmasked_by) = (device.told.clone(), device.unmasked_by.clone());
    let disk = Nvme::attach(machine.plug(device), machine.kernel(), Options::new()).unwrap();
    let write = |block| disk.write(block, vec![1_u8; 64 << 10]);
    write(0).wait().unwrap();
    let pending = [0, 128, 256].map(write);

    machine.kernel().shutdown(0);
    let deletions_then_notice = [0x00, 0x04, SHUTDOWN_NOTICE];
    assert!(told.lock().unwrap().ends_with(&deletions_then_notice));
    assert_eq!(unmasked_by.lock().unwrap().as_deref(), Some("nvme"));
    assert!(
        machine
            .kernel()
            .ps()
            .iter()
            .all(|(thread, _)| thread.name() != "nvme")
    );
    assert_eq!(machine.counters().pool_pages_in_use, 0);
    assert!(pending.into_iter().all(|it| it.wait().is_ok()));
    assert_eq!(write(0).wait().unwrap_err().error, Error::ShutDown);
}

#[test]
fn a_fatal_error_is_noticed_without_a_time_out() {
    let machine = machine("direct");
    let device = machine.plug(Faulty::new(Some(Fault::Fatal)));
    let options = Options::new().timeout(Duration::MAX);
    let disk = Nvme::attach(device, machine.kernel(), options).unwrap();
    let failed = disk.read(0, vec![0_u8; 512]).wait().unwrap_err();
    assert_eq!(failed.error, Error::Controller("reported a fatal error"));
}

#[test]
fn a_controller_that_is_still_starting_is_not_disabled_until_it_is_ready() {
    let (machine, mut model) = (machine("direct"), Faulty::new(None));
    model.starting_for = 5;
    let device = machine.plug(model);
    Nvme::<Vec<u8>>::attach(device, machine.kernel(), Options::new()).unwrap();
}

#[test]
fn a_failed_command_is_sent_five_more_times_unless_the_controller_forbids_it() {
    const NOT_READY: u32 = 0x82 << 17;
    let refused = Err(Error::Status {
        kind: 0,
        code: 0x82,
    });
    // Identify Controller, a write, a read and a flush.
    for victim in [(0, 0x06), (1, 0x01), (1, 0x02), (1, 0x00)] {
        for (status, failures, sent, expected) in [
            (NOT_READY, 5, 6, Ok(())),
            (NOT_READY, 6, 6, refused.clone()),
            (NOT_READY | DO_NOT_RETRY, 1, 1, refused.clone()),
        ] {
            let (machine, mut model) = (machine("dma32"), Faulty::new(None));
            let count = Arc::new(AtomicUsize::new(0));
            let counted = count.clone();
            model.on_command = Box::new(move |(queue, command), _| {
                let chosen = (queue, command[0] as u8) == victim && (queue, command[1]) != (0, 1);
                status * u32::from(chosen && counted.fetch_add(1, SeqCst) < failures)
            });
            let run = || {
                let disk = Nvme::attach(machine.plug(model), machine.kernel(), Options::new())?;
                disk.write(3, vec![7_u8; 1024]).wait()?;
                assert_eq!(disk.read(3, vec![0; 1024]).wait()?, [7; 1024]);
                disk.flush()
            };
            assert_eq!((run(), count.load(SeqCst)), (expected, sent), "{victim:?}");
        }
    }
}

#[test]
fn a_failed_read_gets_nothing_that_an_earlier_one_left_in_bounce_space() {
    const COMMAND: usize = 16 << 10;
    const LAST_BLOCKS: u64 = 4096 - COMMAND as u64 / 512;
    for (spec, goes_silent) in Spec::all().flat_map(|spec| [(spec, false), (spec, true)]) {
        let (machine, mut model) = (Machine::new(spec), Faulty::new(None));
        // It claims twice its 4,096 blocks, and refuses the rest without moving a byte.
        model.namespace = vec![(1, 0x20)];
        model.silent_from_block = goes_silent.then_some(4096);
        let options = Options::new().polled().depth(1);
        let options = options.timeout(Duration::from_millis(20));
        let disk = Nvme::attach(machine.plug(model), machine.kernel(), options).unwrap();
        disk.write(LAST_BLOCKS, vec![7; COMMAND]).wait().unwrap();

        let failed = disk.read(LAST_BLOCKS, vec![1; 2 * COMMAND]).wait();
        let failed = failed.unwrap_err();
        assert_eq!(matches!(failed.error, Error::TimedOut(_)), goes_silent);
        let expected = [[7_u8; COMMAND], [1; COMMAND]];
        assert!(failed.buffer.unwrap() == expected.as_flattened(), "{spec}");
    }
}

#[test]
fn a_read_copies_nothing_into_bounce_space() {
    let (machine, mut model) = (machine("dma32"), Faulty::new(None));
    // It claims blocks of twice their size, so it fills only half of the buffer.
    model.namespace = vec![(130, 10)];
    let options = Options::new().depth(1);
    let disk = Nvme::attach(machine.plug(model), machine.kernel(), options).unwrap();
    let read = disk.read(0, vec![1_u8; 1024]).wait().unwrap();
    assert!(!read.contains(&1));
}

#[test]
fn a_panic_in_attach_resets_the_controller_before_its_memory_is_freed() {
    // Identify twice, the number of queues, and each ring of two queues.
    for nth in 0..7 {
        let (machine, mut model) = (machine("direct"), Faulty::new(None));
        let mut commands = 0..;
        model.on_command = Box::new(move |_, _| match commands.next() == Some(nth) {
            true => panic::resume_unwind(Box::new(())),
            false => 0,
        });
        let (device, options) = (machine.plug(model), Options::new().queues(2));
        let attach = || Nvme::<Vec<u8>>::attach(device.clone(), machine.kernel(), options);
        assert!(panic::catch_unwind(AssertUnwindSafe(attach)).is_err());
        assert_eq!(
            device.registers(0).unwrap().read32(0x1c),
            0,
            "it still runs"
        );
        attach().unwrap();
    }
}
