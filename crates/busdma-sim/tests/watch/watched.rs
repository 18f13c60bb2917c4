use std::{fs::File, hint::black_box, io::Write, slice, thread};

use busdma::{
    Bidirectional, BusAddr, Direction, Fill, Map, Memory, ToDevice,
    port::Caching,
    raw::{MemoryOptions, RawMap, RawMemory, SyncOps},
    source::Fragment,
};
use busdma_sim::{Kind, Machine, Spec};

use crate::{mutants::*, rig::*};

fn watching() -> impl Iterator<Item = Spec> {
    Spec::all().map(Spec::watching_cpu)
}

fn both_flags() -> impl Iterator<Item = Spec> {
    watching().map(Spec::strict)
}

/// Reads a byte on the caller's own line.
#[collapse_debuginfo(yes)]
macro_rules! peek {
    ($pointer:expr) => {
        // SAFETY: the test keeps the byte allocated.
        black_box(unsafe { $pointer.read_volatile() })
    };
}

#[test]
#[ignore = "needs Valgrind"]
fn a_read_before_the_postread_is_laid_at_its_line() {
    twins(watching(), Kind::ReadBeforeSync, |machine, mistake| {
        let (page, map) = (Page::new(), map(machine));
        let address = load(&map, page.part(0, 64));
        sync(&map, PREREAD);
        machine.dma().write(address.offset(9), &[1]).unwrap();
        peek!(page.at(8).cast::<u8>());
        peek!(page.at(10));
        if !mistake {
            sync(&map, POSTREAD);
        }
        let line = at!(peek!(page.at(8).cast::<u32>())).1;
        sync(&map, POSTREAD);
        unload(&map);
        line
    });
}

#[test]
#[ignore = "needs Valgrind"]
fn a_system_call_works_on_unsynced_bytes_and_counts_as_a_read() {
    twins(
        watching().take(2),
        Kind::ReadBeforeSync,
        |machine, mistake| {
            let (ring, mut null) = (
                Ring::new(machine, Caching::Normal),
                File::create("/dev/null").unwrap(),
            );
            sync(ring.map(), PREREAD);
            machine.dma().write(ring.address, &[1; 8]).unwrap();
            // SAFETY: in bounds, and nothing writes the bytes meanwhile.
            let bytes = unsafe { slice::from_raw_parts(ring.at(if mistake { 0 } else { 8 }), 8) };
            let line = at!(null.write_all(bytes).unwrap()).1;
            sync(ring.map(), POSTREAD);
            line
        },
    );
}

#[test]
#[ignore = "needs Valgrind"]
#[cfg(target_arch = "x86_64")]
fn a_pointer_to_registers_works_and_its_faults_are_no_findings() {
    use busdma_device::Width;
    use busdma_sim::{DeviceModel, Dma};

    /// Writes a byte to the address that it is given, and counts that.
    struct Stamper(u64);

    impl DeviceModel for Stamper {
        fn size(&self) -> usize {
            8
        }

        fn read(&mut self, _: usize, _: Width) -> u64 {
            self.0
        }

        fn write(&mut self, _: usize, _: Width, address: u64, dma: &Dma) {
            dma.write(BusAddr(address), &[1]).unwrap();
            self.0 += 1;
        }
    }

    let driver = |machine: &Machine, mistake: bool| {
        let ring = Ring::new(machine, Caching::Normal);
        let registers = machine.plug(Stamper(0)).registers(0).unwrap();
        let register = registers.pointer().unwrap().cast::<u64>();
        sync(ring.map(), PREREAD);
        // SAFETY: the registers are mapped, and the ring is loaded.
        unsafe { register.write_volatile(ring.address.0) };
        assert_eq!(peek!(register), 1);
        if !mistake {
            sync(ring.map(), POSTREAD);
        }
        let line = at!(peek!(ring.at(0))).1;
        sync(ring.map(), POSTREAD);
        line
    };
    twins(watching().take(1), Kind::ReadBeforeSync, driver);
}

#[test]
#[ignore = "needs Valgrind"]
fn an_early_read_of_coherent_memory_takes_both_flags() {
    let driver = |machine: &Machine, mistake: bool| {
        let ring = Ring::new(machine, Caching::Coherent);
        sync(ring.map(), PREREAD);
        machine.dma().write(ring.address, &[1]).unwrap();
        sync(ring.map(), if mistake { POSTWRITE } else { POSTREAD });
        let line = at!(assert_eq!(peek!(ring.at(0)), 1)).1;
        sync(ring.map(), POSTREAD);
        line
    };
    twins(both_flags(), Kind::ReadBeforeSync, driver);
    driver(&machine("direct,watch-cpu"), true);
}

#[test]
#[ignore = "needs Valgrind"]
fn a_poll_that_just_misses_a_completion_must_look_again() {
    twins(watching(), Kind::ReadBeforeSync, |machine, mistake| {
        let (ring, mut line) = (Ring::new(machine, Caching::Normal), 0);
        let mut is_done = |slot| {
            let status;
            (status, line) = at!(peek!(ring.at(slot)));
            status == 1
        };
        sync(ring.map(), PREREAD);
        for slot in 0..4 {
            sync(ring.map(), POSTREAD);
            machine
                .dma()
                .write(ring.address.offset(slot), &[1])
                .unwrap();
            for attempt in 0..2 {
                if attempt == 1 && !mistake {
                    sync(ring.map(), POSTREAD);
                }
                assert_eq!(is_done(slot), attempt == 1 && !mistake);
            }
        }
        sync(ring.map(), POSTREAD);
        machine.dma().write(ring.address.offset(8), &[1]).unwrap();
        line
    });
}

#[test]
#[ignore = "needs Valgrind"]
fn a_device_on_its_own_thread_may_write_while_the_driver_looks_at_its_ring() {
    for caching in [Caching::Normal, Caching::Coherent] {
        let machine = machine("dma32,strict,watch-cpu");
        let (ring, dma) = (Ring::new(&machine, caching), machine.dma());
        let address = ring.address;
        sync(ring.map(), SyncOps::PRE);
        sync(ring.map(), POSTREAD);
        thread::spawn(move || dma.write(address, &[1]).unwrap())
            .join()
            .unwrap();
        peek!(ring.at(0));
    }
}

fn finish(map: &RawMap) {
    sync(map, POSTREAD);
    unload(map);
}

#[test]
#[ignore = "needs Valgrind"]
fn a_buffer_that_is_freed_while_loaded_is_laid_at_the_free() {
    // The device fills a part of it, or all.
    for written in [8, 128] {
        twins(watching(), Kind::FreedWhileMapped, |machine, mistake| {
            let (mut buffer, map) = (vec![0_u8; 128], map(machine));
            let segments = try_load(&map, Fragment::new(buffer.as_mut_ptr(), 128)).unwrap();
            sync(&map, PREREAD);
            machine.dma().scatter(&segments, &vec![1; written]).unwrap();
            if !mistake {
                finish(&map);
            }
            let line = at!(drop(buffer)).1;
            if mistake {
                finish(&map);
            }
            line
        });
    }
}

#[test]
#[ignore = "needs Valgrind"]
fn a_buffer_that_is_unmapped_while_loaded_is_not_touched_again() {
    for machine in watching().map(Machine::new) {
        // Its neighbours stay, or the signal stack of a thread that starts late could take its place.
        let mut row = Vec::from_iter((0..9).map(|_| memmap2::MmapMut::map_anon(4096).unwrap()));
        let (mut pages, map) = (row.remove(4), map(&machine));
        let address = load(&map, Fragment::new(pages.as_mut_ptr(), 4096));
        sync(&map, PREREAD);
        machine.dma().write(address, &[1; 4096]).unwrap();
        drop(pages);
        finish(&map);
        assert!(matches!(&machine.take_findings()[..], [it] if it.kind == Kind::FreedWhileMapped));
    }
}

#[test]
#[ignore = "needs Valgrind"]
fn a_stack_frame_that_ends_while_loaded_is_reported_and_its_successors_are_left_alone() {
    #[inline(never)]
    fn submit(map: &RawMap, wait: impl FnOnce(BusAddr)) -> (BusAddr, u32) {
        let mut reply = [0_u8; 2048];
        let (address, line) = at!(load(
            map,
            Fragment::new(black_box(reply.as_mut_ptr()), 2048)
        ));
        sync(map, PREREAD);
        wait(address);
        black_box(&reply);
        (address, line)
    }
    #[inline(never)]
    fn with_canary(work: impl FnOnce()) {
        let canary = black_box([7_u8; 8192]);
        work();
        assert!(black_box(&canary).iter().all(|&byte| byte == 7));
    }
    let finding = twins(watching(), Kind::FreedWhileMapped, |machine, mistake| {
        let map = map(machine);
        let complete = |address| {
            machine.dma().write(address, &[1]).unwrap();
            finish(&map);
        };
        let (address, line) = submit(&map, |address| _ = (!mistake).then(|| complete(address)));
        with_canary(|| _ = mistake.then(|| complete(address)));
        line
    });
    assert!(finding.message.contains("stack frame"), "{finding}");
}

#[test]
#[ignore = "needs Valgrind"]
fn so_is_one_whose_buffer_another_thread_has_loaded() {
    #[inline(never)]
    fn submit(map: &RawMap, wait: impl FnOnce(BusAddr)) -> (BusAddr, u32) {
        let mut reply = [0_u8; 64];
        let lent = black_box(&mut reply);
        let work = || at!(load(map, Fragment::new(lent.as_mut_ptr(), 64)));
        let (address, line) = thread::scope(|it| it.spawn(work).join().unwrap());
        sync(map, PREREAD);
        wait(address);
        black_box(&reply);
        (address, line)
    }
    let machines = watching().take(2);
    twins(machines, Kind::FreedWhileMapped, |machine, mistake| {
        let map = map(machine);
        let complete = |address| {
            machine.dma().write(address, &[1; 64]).unwrap();
            finish(&map);
        };
        let (address, line) = submit(&map, |address| _ = (!mistake).then(|| complete(address)));
        if mistake {
            complete(address);
        }
        line
    });
}

#[test]
#[ignore = "needs Valgrind"]
fn a_buffer_that_has_been_freed_already_cannot_be_loaded() {
    twins(
        watching().take(2),
        Kind::FreedWhileMapped,
        |machine, mistake| {
            let (mut buffer, map) = (Some(vec![0_u8; 128]), map(machine));
            let bytes = Fragment::new(buffer.as_mut().unwrap().as_mut_ptr(), 128);
            let line = at!(drop(buffer.take_if(|_| mistake))).1;
            try_load(&map, bytes).unwrap();
            sync(&map, PREREAD);
            finish(&map);
            line
        },
    );
}

#[test]
#[ignore = "needs Valgrind"]
fn padding_that_the_device_reads_must_be_set() {
    let finding = twins(watching(), Kind::UninitialisedData, |machine, mistake| {
        let (mut frame, map) = (Vec::<u8>::with_capacity(100), map(machine));
        frame.resize(if mistake { 42 } else { 60 }, 6);
        let (segments, line) = at!(try_load(&map, Fragment::new(frame.as_mut_ptr(), 100)).unwrap());
        sync(&map, PREWRITE);
        let mut left = 60;
        for segment in segments {
            left -= device_reads(machine, segment.addr, segment.len.min(left)).len();
        }
        unload(&map);
        line
    });
    assert!(finding.message.contains("42.."), "{finding}");
    assert!(
        finding.notes[2].contains("allocated at") && finding.notes[2].contains("watched.rs"),
        "{finding}"
    );
}

#[test]
#[ignore = "needs Valgrind"]
fn dma_memory_is_set_only_by_zeroing_or_by_either_side() {
    for caching in [Caching::Normal, Caching::Coherent] {
        twins(
            watching().take(2),
            Kind::UninitialisedData,
            |machine, mistake| {
                let memory = RawMemory::new(
                    machine.tag(),
                    MemoryOptions::new().size(64).caching(caching),
                )
                .unwrap();
                // SAFETY: one thread, and the device acts only within these calls.
                unsafe {
                    let (address, line) =
                        at!(memory.load(.., Direction::Bidirectional).unwrap()[0].addr);
                    memory.pointer().write(1);
                    sync(memory.map(), SyncOps::PRE);
                    machine.dma().write(address.offset(1), &[2]).unwrap();
                    device_reads(machine, address, 2 + usize::from(mistake));
                    sync(memory.map(), SyncOps::POST);
                    memory.free();
                    line
                }
            },
        );
    }
}

#[test]
#[ignore = "needs Valgrind"]
fn the_safe_api_is_clean_with_both_flags() {
    for machine in both_flags().map(Machine::new) {
        let (tag, dma) = (tag(&machine).build().unwrap(), machine.dma());
        let ring = Memory::<u32>::with_options(&tag, 4, MemoryOptions::new()).unwrap();
        dma.write(ring.address(), &[1; 8]).unwrap();
        assert_eq!(ring.read(1), Ok(0x0101_0101));
        let transfer = Map::new(&tag)
            .unwrap()
            .load(vec![3_u8; 100], Bidirectional)
            .unwrap();
        dma.scatter(transfer.segments(), &[4; 2]).unwrap();
        assert_eq!(dma.gather(transfer.segments()).unwrap()[..3], [4, 4, 3]);
        assert_eq!(transfer.finish().1[..3], [4, 4, 3]);
    }
}

#[test]
#[ignore = "needs Valgrind"]
fn with_both_flags_every_change_that_can_corrupt_data_is_reported() {
    busdma_sim::restart_under_valgrind().unwrap();
    // `tests/sim` has the same counts from all seven machines.
    let telling = ["dma32", "noncoherent"].map(|name| name.parse().unwrap());
    for (ring, count) in RINGS.into_iter().zip([56, 41, 41]) {
        let corrupting = corrupting(ring, &telling);
        assert_eq!(corrupting.len(), count);
        assert!(both_flags().all(|spec| run(spec, ring, &DRIVER).findings.is_empty()));
        for steps in &corrupting {
            for spec in both_flags() {
                let findings = run(spec, ring, steps).findings;
                assert_ne!(findings, [], "{spec} {ring:?} {steps:?}");
                // `tests/sim` has seen the other kinds on every machine, at less cost.
                if findings != [Kind::ReadBeforeSync] {
                    break;
                }
            }
        }
    }
}

#[test]
#[ignore = "needs Valgrind"]
fn filling_and_taking_back_a_part_are_clean_with_both_flags() {
    for machine in both_flags().map(Machine::new) {
        let (map, dma) = (
            Map::new(&tag(&machine).build().unwrap()).unwrap(),
            machine.dma(),
        );
        let mut transfer = map.load(vec![3_u8; 300], Fill).unwrap();
        for taken in [0, 4, 300] {
            dma.scatter(transfer.segments(), &[4; 200]).unwrap();
            let mut mapped = transfer.pause_first(taken);
            assert!(mapped[..taken.min(200)].iter().all(|&byte| byte == 4));
            mapped[..200].fill(5);
            transfer = mapped.resume();
        }
        dma.scatter(transfer.segments(), &[6; 8]).unwrap();
        let (map, received) = transfer.finish();
        let forwarded = map.load(received, ToDevice).unwrap();
        assert_eq!(dma.gather(forwarded.segments()).unwrap()[..8], [6; 8]);
        forwarded.finish();
    }
}

#[test]
#[ignore = "needs Valgrind"]
fn each_slot_of_a_filled_buffer_can_be_synced_by_itself() {
    twins(both_flags(), Kind::ReadBeforeSync, |machine, mistake| {
        let (page, map, mut line) = (Page::new(), map(machine), 0);
        page.set(0, &[9; 256]);
        let address = load(&map, page.part(0, 256));
        // SAFETY: one thread uses the map, and the page outlives the mapping.
        unsafe { map.sync(SyncOps::PREREAD | SyncOps::FILL) }.unwrap();
        for round in 0..2 {
            for slot in [0, 128] {
                machine
                    .dma()
                    .write(address.offset(slot + round), &[1])
                    .unwrap();
            }
            for slot in [0, 128] {
                let synced = if mistake && round == 0 {
                    128 - slot
                } else {
                    slot
                };
                // SAFETY: as above.
                unsafe { map.sync_range(POSTREAD, synced..synced + 128) }.unwrap();
                line = at!(peek!(page.at(slot + round))).1;
            }
        }
        unload(&map);
        line
    });
}
