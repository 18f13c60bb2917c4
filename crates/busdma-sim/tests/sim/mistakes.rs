//! Mistakes that real drivers have made, each with its corrected twin.

use std::{
    sync::{Arc, Mutex, mpsc},
    thread,
    time::Duration,
};

use busdma::{
    BusAddr, Direction, Errno, Error, Memory,
    raw::{LoadStatus, RawMap},
    source::{Chain, Fragment, Source},
};
use busdma_sim::{Kind, Machine, Spec, on_every_machine};

use crate::rig::*;

fn named(names: &[&str]) -> impl Iterator<Item = Spec> {
    names.iter().map(|name| name.parse().unwrap())
}

fn with_one_bounce_page() -> impl Iterator<Item = Spec> {
    named(&[
        "dma32,bounce-pages=1",
        "isa,bounce-pages=1",
        "encrypted,bounce-pages=1",
    ])
}

#[test]
fn netmap_reads_and_unloads_without_a_postread() {
    let finding = twins(Spec::all(), Kind::MissingPostread, |machine, mistake| {
        let (page, map) = (Page::new(), map(machine));
        let address = load(&map, page.part(0, 64));
        sync(&map, PREREAD);
        machine.dma().write(address.offset(8), b"frame").unwrap();
        if !mistake {
            sync(&map, POSTREAD);
        }
        assert_eq!(page.get(8, 5) == b"frame", !mistake);
        at!(unload(&map)).1
    });
    let text = finding.to_string();
    assert!(
        text.starts_with("error[missing-postread]: the device wrote bytes 8..13,"),
        "{text}"
    );
    assert!(
        [
            "was loaded at",
            "with PREREAD",
            "help: sync with POSTREAD",
            "BUSDMA_MACHINE=encrypted"
        ]
        .iter()
        .all(|it| text.contains(it))
    );
}

#[test]
fn zephyr_receives_without_a_preread() {
    twins(Spec::all(), Kind::MissingPreread, |machine, mistake| {
        let (page, map) = (Page::new(), map(machine));
        page.set(0, &[1; 64]);
        let (address, line) = at!(load(&map, page.part(0, 64)));
        if !mistake {
            sync(&map, PREREAD);
        }
        machine.dma().write(address, &[2; 64]).unwrap();
        sync(&map, POSTREAD);
        unload(&map);
        line
    });
}

#[test]
fn athp_mixes_pre_and_post_in_a_loop() {
    let finding = twins(Spec::all(), Kind::MixedSync, |machine, mistake| {
        let (page, map) = (Page::new(), map(machine));
        load(&map, page.part(0, 64));
        let ops = if mistake {
            PREREAD | POSTWRITE
        } else {
            PREREAD
        };
        let [.., line] = [(); 3].map(|()| at!(sync(&map, ops)).1);
        unload(&map);
        line
    });
    assert_eq!(finding.count, 3);
}

#[test]
fn sound_open_firmware_changes_a_header_in_the_buffers_cache_line() {
    on_every_machine(|machine| {
        let (page, map) = (Page::new(), map(machine));
        let segments = try_load(&map, page.part(16, 200)).unwrap();
        sync(&map, PREREAD);
        page.set(0, &[7; 16]);
        machine.dma().scatter(&segments, &[9; 200]).unwrap();
        sync(&map, POSTREAD);
        unload(&map);
        assert_eq!(
            (page.get(0, 16), page.get(16, 200)),
            (vec![7; 16], vec![9; 200])
        );
    });
}

#[test]
fn stabilizer_rings_the_doorbell_without_a_prewrite() {
    twins(Spec::all(), Kind::MissingPrewrite, |machine, mistake| {
        let (ring, map) = (Page::new(), map(machine));
        ring.set(0, b"old");
        let address = load(&map, ring.part(0, 64));
        let line = at!(sync(&map, PREWRITE)).1;
        ring.set(0, b"new");
        if !mistake {
            sync(&map, PREWRITE);
        }
        assert_eq!(
            device_reads(machine, address, 3),
            if mistake { b"old" } else { b"new" }
        );
        unload(&map);
        line
    });
}

#[test]
fn a_litex_radio_keeps_writing_after_teardown() {
    twins(Spec::all(), Kind::UseAfterUnload, |machine, mistake| {
        let (page, map) = (Page::new(), map(machine));
        let address = load(&map, page.part(0, 64));
        sync(&map, PREREAD);
        let line = at!(unload(&map)).1;
        assert!(!mistake || machine.dma().write(address, b"samples").is_err());
        line
    });
}

#[test]
fn a_raspberry_pi_driver_never_unloads() {
    let finding = twins(
        named(&["dma32,bounce-pages=4", "isa,bounce-pages=4"]),
        Kind::Leak,
        |machine, mistake| {
            let (page, mut blamed) = (Page::new(), 0);
            for round in 0..5 {
                let map = map(machine);
                let (loaded, line) = at!(try_load(&map, page.part(0, 64)));
                assert_eq!(
                    loaded.err().map(|it| it.errno()),
                    (mistake && round == 4).then_some(Errno::ENOMEM)
                );
                if !mistake {
                    unload(&map);
                }
                blamed = line;
            }
            blamed
        },
    );
    assert_eq!(finding.count, 4);
}

#[test]
fn maps_memory_and_tags_that_outlive_the_machine_leak() {
    fn forget_if<T>(mistake: bool, (value, line): (T, u32)) -> u32 {
        std::mem::forget(mistake.then_some(value));
        line
    }
    twins(Spec::all(), Kind::Leak, |m, mistake| {
        forget_if(mistake, at!(map(m)))
    });
    twins(Spec::all(), Kind::Leak, |m, bad| {
        forget_if(bad, at!(tag(m).build()))
    });
    twins(Spec::all(), Kind::Leak, |machine, mistake| {
        forget_if(mistake, at!(Memory::<u8>::new(machine.tag(), 8)))
    });
}

#[test]
fn gasket_keeps_a_bus_address_in_32_bits() {
    let finding = twins(
        named(&["direct", "offset", "noncoherent", "iommu"]),
        Kind::UnmappedAccess,
        |machine, mistake| {
            let (page, map) = (Page::new(), map(machine));
            let (address, line) = at!(load(&map, page.part(0, 64)));
            sync(&map, PREWRITE);
            let kept = BusAddr(if mistake {
                address.0 & 0xffff_ffff
            } else {
                address.0
            });
            assert_eq!(machine.dma().read(kept, &mut [0; 8]).is_err(), mistake);
            unload(&map);
            line
        },
    );
    assert!(finding.message.contains("low half"));
}

#[test]
fn a_device_runs_past_the_end_of_its_mapping() {
    twins(Spec::all(), Kind::UnmappedAccess, |machine, mistake| {
        let (page, map) = (Page::new(), map(machine));
        let address = load(&map, page.part(0, 64));
        sync(&map, PREWRITE);
        let bytes = &mut vec![0; 64 + usize::from(mistake)];
        let line = at!(machine.dma().read(address, bytes)).1;
        unload(&map);
        line
    });
}

#[test]
fn edk2s_ring_cannot_straddle_a_boundary_that_is_in_the_tag() {
    on_every_machine(|machine| {
        let tag = tag(machine).boundary(64 << 10).build().unwrap();
        let rings: Vec<_> = (0..12)
            .map(|_| Memory::<[u32; 4]>::new(&tag, 750).unwrap())
            .collect();
        assert!(
            rings
                .iter()
                .all(|ring| ring.address().0 >> 16 == (ring.address().0 + 11_999) >> 16)
        );
    });
}

#[test]
fn gem_gets_efbig_for_five_pieces_and_can_load_again() {
    on_every_machine(|machine| {
        let pages = [(); 5].map(|()| Page::new());
        let map = RawMap::new(&tag(machine).max_segments(4).build().unwrap()).unwrap();
        let mut pieces = pages.each_ref().map(|page| page.part(64, 128));
        assert_eq!(
            try_load(&map, Chain(pieces)).unwrap_err().errno(),
            Errno::EFBIG
        );
        assert_eq!(try_load(&map, Chain(&mut pieces[..4])).unwrap().len(), 4);
        unload(&map);
    });
}

/// Loads while the pool is taken, and lets the callback run afterwards.
fn deferred(machine: &Machine, has_lock: bool, meanwhile: impl FnOnce(&RawMap)) -> u32 {
    let (page, holder, lock) = (Page::new(), map(machine), Arc::new(Mutex::new(())));
    let (mut tag, tag_lock) = (tag(machine), lock.clone());
    if has_lock {
        tag = tag.lock(move |run| drop((tag_lock.lock(), run())));
    }
    let (map, (sender, receiver)) = (RawMap::new(&tag.build().unwrap()).unwrap(), mpsc::channel());
    load(&holder, page.part(0, 64));
    let (bytes, to, done) = (page.part(64, 64), Direction::ToDevice, move |_: &_, it| {
        sender.send(it).unwrap()
    });
    let guard = lock.lock();
    // SAFETY: the tag's lock is held for each use of the map.
    let (status, line) = at!(unsafe { map.load_or_defer(bytes, to, done) });
    assert_eq!(
        status,
        if has_lock {
            Ok(LoadStatus::Deferred)
        } else {
            Err(Error::NoLockFunction)
        }
    );
    meanwhile(&map);
    drop(guard);
    unload(&holder);
    assert_eq!(
        receiver
            .recv_timeout(Duration::from_secs(60))
            .unwrap()
            .is_ok(),
        has_lock
    );
    let _guard = lock.lock();
    unload(&map);
    drop(map);
    line
}

#[test]
fn mpi3mr_sends_the_command_before_the_callback() {
    let finding = twins(
        with_one_bounce_page(),
        Kind::SyncUnloaded,
        |machine, mistake| {
            let mut line = 0;
            deferred(machine, true, |map| {
                if mistake {
                    line = at!(sync(map, PREWRITE)).1;
                }
            });
            line
        },
    );
    assert!(finding.message.contains("still deferred"));
}

#[test]
fn a_load_is_deferred_on_a_tag_without_a_lock() {
    twins(
        with_one_bounce_page(),
        Kind::DeferredWithoutLock,
        |machine, mistake| deferred(machine, !mistake, |_| {}),
    );
}

#[test]
fn mlx_creates_a_map_under_a_mutex() {
    twins(Spec::all(), Kind::SleepUnderLock, |machine, mistake| {
        let (tag, lock) = (tag(machine).build().unwrap(), kthread::Mutex::new(()));
        let _guard = mistake.then(|| lock.lock());
        at!(RawMap::new(&tag).unwrap()).1
    });
}

#[test]
fn cloud_hypervisors_addresses_skip_amds_reserved_range() {
    let (machine, page) = (machine("iommu"), Page::new());
    let tag = tag(&machine)
        .window(BusAddr(0), BusAddr(0xfc_ffff_efff))
        .build()
        .unwrap();
    let maps = [(); 2].map(|()| RawMap::new(&tag).unwrap());
    let addresses = maps.each_ref().map(|map| load(map, page.part(0, 64)).0);
    assert_eq!(addresses, [0xfc_ffff_f000, 0x100_0000_0000]);
    maps.iter().for_each(unload);
}

#[test]
fn a_loaded_map_is_loaded_again() {
    twins(Spec::all(), Kind::DoubleLoad, |machine, mistake| {
        let (page, map) = (Page::new(), map(machine));
        load(&map, page.part(0, 64));
        if !mistake {
            unload(&map);
        }
        let line = at!(try_load(&map, page.part(64, 64))).1;
        unload(&map);
        line
    });
}

#[test]
fn a_map_is_used_with_another_tag() {
    twins(Spec::all(), Kind::WrongTag, |machine, mistake| {
        let map = map(machine);
        let tag = if mistake { machine.tag() } else { map.tag() };
        at!(machine.check_tag(tag, &map)).1
    });
}

#[test]
fn the_cpu_writes_what_the_device_is_writing() {
    twins(Spec::all(), Kind::WriteConflict, |machine, mistake| {
        let (page, map) = (Page::new(), map(machine));
        let address = load(&map, page.part(0, 128));
        let line = at!(sync(&map, PREREAD)).1;
        machine.dma().write(address, &[2; 8]).unwrap();
        page.set(if mistake { 4 } else { 64 }, &[1]);
        sync(&map, POSTREAD);
        unload(&map);
        line
    });
}

#[test]
fn two_threads_use_one_map_at_once() {
    /// Keeps its load inside busdma for a while.
    struct Slow(Fragment);
    impl Source for Slow {
        fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
            thread::sleep(Duration::from_millis(2));
            self.0.fragments()
        }
    }
    on_every_machine(|machine| {
        let (page, map) = (Page::new(), map(machine));
        let bytes = page.part(0, 64);
        let race = || {
            thread::scope(|scope| {
                let loader = scope.spawn(|| try_load(&map, Slow(bytes)));
                while !loader.is_finished() {
                    unload(&map);
                }
            });
            unload(&map);
            machine.take_findings()
        };
        let findings = (0..1000).map(|_| race()).find(|it| !it.is_empty());
        let findings = findings.expect("the calls overlap");
        assert!(findings.iter().all(|it| it.kind == Kind::LockNotHeld));

        // The twin: the same calls from two threads, one after the other.
        thread::scope(|scope| scope.spawn(|| load(&map, bytes)).join().unwrap());
        unload(&map);
    });
}

#[test]
fn a_rings_address_is_cut_to_32_bits() {
    let machine = machine("direct");
    let ring = Ring::new(&machine, busdma::port::Caching::Coherent);
    let cut = busdma::BusAddr(ring.address.0 & 0xffff_ffff);
    assert!(machine.dma().read(cut, &mut [0]).is_err());
    assert!(
        machine.take_findings()[0]
            .message
            .contains("cut to 32 bits")
    );
}

#[test]
fn a_ranged_sync_goes_past_the_end_of_its_load() {
    twins(Spec::all(), Kind::SyncPastEnd, |machine, mistaken| {
        let ring = Ring::new(machine, busdma::port::Caching::Normal);
        let bytes = 8..256 + usize::from(mistaken);
        // SAFETY: no device uses the ring.
        at!(unsafe { ring.map().sync_range(PREWRITE, bytes) }).1
    });
}
