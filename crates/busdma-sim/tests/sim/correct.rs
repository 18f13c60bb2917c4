//! Patterns that look odd, are correct, and must give no finding.

use busdma::{
    Direction,
    port::Caching,
    raw::{MemoryOptions, RawMap, RawMemory, SyncOps},
    source::Fragment,
};
use busdma_sim::on_every_machine;

use crate::rig::*;

#[test]
fn the_cpu_fills_some_slots_while_the_device_works_on_others() {
    on_every_machine(|machine| {
        let ring = Ring::new(machine, Caching::Normal);
        let (address, map) = (ring.address, ring.map());
        sync(map, PREREAD | PREWRITE);
        for slot in 1..16 {
            ring.set(16 * slot, &[slot as u8; 8]);
            assert_eq!(
                device_reads(machine, address.offset(16 * (slot - 1)), 8),
                [slot as u8 - 1; 8]
            );
            machine
                .dma()
                .write(address.offset(16 * slot - 8), &[0xd0])
                .unwrap();
            sync(map, PREREAD | PREWRITE);
        }
        sync(map, POSTREAD | POSTWRITE);
        assert!((1..16).all(|slot| ring.get(16 * slot - 8) == 0xd0));
    });
}

#[test]
fn a_device_writes_the_bounce_space_itself_so_a_prewrite_copies_over_its_bytes() {
    for (spec, kept) in [("direct", 7), ("dma32", 0)] {
        let machine = machine(spec);
        let (buffer, map) = (Page::new(), map(&machine));
        let address = load(&map, buffer.part(0, 256));
        sync(&map, PREREAD | PREWRITE);
        machine.dma().write(address, &[7]).unwrap();
        sync(&map, PREWRITE);
        sync(&map, POSTREAD);
        assert_eq!(buffer.get(0, 1), [kept], "{spec}");
        unload(&map);
    }
}

#[test]
fn a_page_may_be_in_one_load_twice() {
    on_every_machine(|machine| {
        let (page, map) = (Page::new(), map(machine));
        let parts = busdma::source::Chain([page.part(0, 4096), page.part(0, 512)]);
        let segments = try_load(&map, parts).unwrap();
        sync(&map, PREWRITE);
        assert_eq!(machine.dma().gather(&segments).unwrap(), [0; 4608]);
        unload(&map);
    });
}

#[test]
fn a_ring_is_polled_and_unloaded_with_a_completion_unread() {
    on_every_machine(|machine| {
        let (ring, map) = (Page::new(), map(machine));
        let address = load(&map, ring.part(0, 256));
        sync(&map, PREREAD);
        for slot in 0..4 {
            sync(&map, POSTREAD);
            assert_eq!(ring.get(0, 4).iter().sum::<u8>(), slot);
            machine
                .dma()
                .write(address.offset(slot.into()), &[1])
                .unwrap();
        }
        unload(&map);
    });
}

#[test]
fn one_mapping_serves_many_short_writes_and_is_unloaded_unused() {
    on_every_machine(|machine| {
        let (page, map) = (Page::new(), map(machine));
        let address = load(&map, page.part(0, 64));
        for round in 1..5 {
            page.set(0, &[round; 64]);
            sync(&map, PREREAD | PREWRITE);
            machine.dma().write(address, b"hi").unwrap();
            sync(&map, POSTREAD);
            assert_eq!(page.get(0, 3), [b'h', b'i', round]);
        }
        sync(&map, PREREAD);
        unload(&map);
        unload(&map);
    });
}

#[test]
fn two_maps_give_the_device_the_same_bytes() {
    on_every_machine(|machine| {
        let (page, first, second) = (Page::new(), map(machine), map(machine));
        page.set(64, b"shared");
        let addresses = [
            load(&first, page.part(0, 128)).offset(64),
            load(&second, page.part(64, 64)),
        ];
        for (map, address) in [first, second].iter().zip(addresses) {
            sync(map, PREWRITE);
            assert_eq!(device_reads(machine, address, 6), b"shared");
            unload(map);
        }
    });
}

#[test]
fn coherent_memory_is_never_synced() {
    on_every_machine(|machine| {
        let options = MemoryOptions::new()
            .size(64)
            .zeroed()
            .caching(Caching::Coherent);
        let ring = RawMemory::new(machine.tag(), options).unwrap();
        // SAFETY: one thread, and the device acts only within these calls.
        unsafe {
            let address = ring.load(.., Direction::Bidirectional).unwrap()[0].addr;
            ring.pointer().write(5);
            machine.dma().write(address.offset(1), &[6]).unwrap();
            assert_eq!(
                (
                    device_reads(machine, address, 1)[0],
                    ring.pointer().add(1).read()
                ),
                (5, 6)
            );
            ring.free();
        }
    });
}

/// Both orders, because which of two maps is found first must not matter.
#[test]
fn an_idle_mapping_of_the_same_bytes_does_not_take_anothers_transfers() {
    on_every_machine(|machine| {
        let tag = busdma::Tag::builder(machine.tag()).max_size(64);
        let (tag, dma) = (tag.build().unwrap(), machine.dma());
        let maps = [(); 2].map(|()| RawMap::new(&tag).unwrap());
        let mut buffer = [0_u8; 64];
        let bytes = &raw mut buffer;
        // SAFETY: one thread uses the maps, and the buffer outlives their loads.
        unsafe {
            for map in &maps {
                let source = Fragment::new(bytes.cast::<u8>(), 64);
                map.load(source, Direction::Bidirectional).unwrap();
            }
            for (map, value) in maps.iter().cycle().zip(1..=4) {
                bytes.write([value; 64]);
                map.sync(SyncOps::PREREAD | SyncOps::PREWRITE).unwrap();
                assert_eq!(dma.gather(map.segments()).unwrap(), [value; 64]);
                dma.scatter(map.segments(), &[!value; 64]).unwrap();
                map.sync(SyncOps::POSTREAD | SyncOps::POSTWRITE).unwrap();
                assert_eq!(bytes.read(), [!value; 64]);
            }
            maps.iter().for_each(|map| map.unload());
        }
    });
}
