//! The option `strict`: what it adds, and what it leaves alone.

use std::thread;

use busdma::{
    Bidirectional, Map, Memory,
    port::Caching,
    raw::{MemoryOptions, SyncOps},
};
use busdma_sim::{Finding, Kind, Machine, Spec};

use crate::rig::*;

fn strict() -> impl Iterator<Item = Spec> {
    Spec::all().map(Spec::strict)
}

/// Twins whose mistake only `strict` reports.
#[track_caller]
fn strict_twins(kind: Kind, driver: impl Fn(&Machine, bool) -> u32) -> Finding {
    for lenient in Spec::all().map(Machine::new) {
        driver(&lenient, true);
    }
    twins(strict(), kind, driver)
}

#[test]
fn a_coherent_descriptor_needs_its_prewrite() {
    strict_twins(Kind::MissingPrewrite, |machine, mistake| {
        let ring = Ring::new(machine, Caching::Coherent);
        let line = at!(sync(ring.map(), PREWRITE)).1;
        ring.set(0, b"new");
        if !mistake {
            sync(ring.map(), PREWRITE);
        }
        assert_eq!(device_reads(machine, ring.address, 3), b"new");
        line
    });
}

#[test]
fn a_coherent_ring_needs_its_preread() {
    strict_twins(Kind::MissingPreread, |machine, mistake| {
        let (ring, line) = at!(Ring::new(machine, Caching::Uncached));
        sync(ring.map(), if mistake { PREWRITE } else { PREREAD });
        machine.dma().write(ring.address, &[1]).unwrap();
        sync(ring.map(), POSTREAD);
        line
    });
}

#[test]
fn a_coherent_ring_needs_its_postread() {
    strict_twins(Kind::MissingPostread, |machine, mistake| {
        let ring = Ring::new(machine, Caching::Coherent);
        sync(ring.map(), PREREAD);
        machine.dma().write(ring.address, &[1]).unwrap();
        sync(ring.map(), if mistake { POSTWRITE } else { POSTREAD });
        assert_eq!(ring.get(0), 1);
        at!(unload(ring.map())).1
    });
}

#[test]
fn a_preread_ends_for_the_bytes_that_the_cpu_writes() {
    for caching in [Caching::Normal, Caching::Coherent] {
        strict_twins(Kind::MissingPreread, |machine, mistake| {
            let ring = Ring::new(machine, caching);
            let line = at!(sync(ring.map(), PREREAD)).1;
            ring.set(64, &[7]);
            sync(ring.map(), if mistake { PREWRITE } else { SyncOps::PRE });
            machine.dma().write(ring.address, &[1]).unwrap();
            assert_eq!(machine.take_findings(), []);
            machine.dma().write(ring.address.offset(64), &[1]).unwrap();
            sync(ring.map(), POSTREAD);
            line
        });
    }
}

#[test]
fn two_sides_may_not_write_one_cache_line() {
    let finding = strict_twins(Kind::SharedCacheLine, |machine, mistake| {
        let ring = Ring::new(machine, Caching::Normal);
        sync(ring.map(), SyncOps::PRE);
        ring.set(if mistake { 64 } else { 63 }, &[7]);
        machine.dma().write(ring.address.offset(127), &[1]).unwrap();
        let line = at!(sync(ring.map(), SyncOps::PRE)).1;
        sync(ring.map(), POSTREAD);
        line
    });
    assert!(
        finding
            .message
            .contains("64..65 and the device bytes 127..128")
    );
}

#[test]
fn two_sides_may_take_turns_on_a_line_or_share_a_coherent_one() {
    for machine in strict().map(Machine::new) {
        let [cached, coherent] =
            [Caching::Normal, Caching::Coherent].map(|it| Ring::new(&machine, it));
        for slot in 0..8 {
            for ring in [&cached, &coherent] {
                ring.set(8 * slot, &[1; 4]);
                sync(ring.map(), SyncOps::PRE);
                device_reads(&machine, ring.address.offset(8 * slot), 8);
                machine
                    .dma()
                    .write(ring.address.offset(8 * slot + 4), &[2])
                    .unwrap();
            }
            coherent.set(8 * slot + 8, &[1; 4]);
            sync(cached.map(), SyncOps::POST);
            sync(coherent.map(), SyncOps::POST);
        }
    }
}

#[test]
fn a_device_on_its_own_thread_may_poll_just_before_the_sync() {
    strict_twins(Kind::MissingPrewrite, |machine, mistake| {
        let ring = Ring::new(machine, Caching::Coherent);
        let (address, line) = (ring.address, at!(sync(ring.map(), PREWRITE)).1);
        ring.set(0, &[1]);
        thread::scope(|scope| drop(scope.spawn(|| device_reads(machine, address, 1))));
        if !mistake {
            sync(ring.map(), PREWRITE);
        }
        sync(ring.map(), POSTWRITE);
        line
    });
}

#[test]
fn the_safe_api_owes_nothing_more() {
    for machine in strict().map(Machine::new) {
        let (tag, dma) = (tag(&machine).build().unwrap(), machine.dma());
        for caching in [Caching::Normal, Caching::Coherent] {
            let options = MemoryOptions::new().caching(caching);
            let mut ring = Memory::<u8>::with_options(&tag, 4, options).unwrap();
            dma.write(ring.address().offset(1), &[2]).unwrap();
            ring.write(0, 1).unwrap();
            assert_eq!(device_reads(&machine, ring.address(), 2), [1, 2]);
            assert_eq!(ring.read(1), Ok(2));
        }
        let mut transfer = Map::new(&tag)
            .unwrap()
            .load(vec![0_u8; 4], Bidirectional)
            .unwrap();
        for round in 1..3 {
            dma.scatter(transfer.segments(), &[round; 2]).unwrap();
            let mut mapped = transfer.pause();
            mapped[1..].fill(9);
            transfer = mapped.resume();
        }
        transfer.finish();
    }
}

#[test]
fn a_post_sync_of_an_idle_map_is_a_warning_unless_strict() {
    let teardown = |machine: &Machine, mistake: bool| {
        let map = map(machine);
        at!(mistake.then(|| sync(&map, POSTWRITE))).1
    };
    strict_twins(Kind::SyncUnloaded, teardown);
    let machine = machine("direct");
    teardown(&machine, true);
    let [warning] = <[_; 1]>::try_from(machine.take_warnings()).unwrap();
    assert!(warning.to_string().starts_with("warning[sync-unloaded]"));
}
