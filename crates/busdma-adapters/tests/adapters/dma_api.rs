//! `dma-api`, on the simulated machines.

use std::ptr::NonNull;

use busdma::{BusAddr, Errno};
use busdma_adapters::dma_api::Adapter;
use busdma_sim::{Kind, Machine, on_every_machine};
use dma_api::{
    DeviceDma, DmaAddr, DmaCoherency, DmaConstraints, DmaDeviceInfo,
    DmaDirection::{Bidirectional, FromDevice, ToDevice},
    DmaDomainId, DmaError, DmaOp,
};

const ANYWHERE: DmaConstraints = DmaConstraints::new(u64::MAX);

fn with_adapter<T>(
    machine: &Machine,
    constraints: DmaConstraints,
    test: impl FnOnce(&DeviceDma, &'static Adapter) -> T,
) -> T {
    let adapter = Box::leak(Box::new(Adapter::new()));
    // SAFETY: the tests keep their buffers while those are mapped, and drop what they make.
    unsafe {
        let outcome = test(
            &adapter.install(machine.tag(), constraints).unwrap(),
            adapter,
        );
        adapter.uninstall();
        outcome
    }
}

fn device_reads(machine: &Machine, address: DmaAddr, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    machine
        .dma()
        .read(BusAddr(address.as_u64()), &mut bytes)
        .unwrap();
    bytes
}

fn device_writes(machine: &Machine, address: DmaAddr, bytes: &[u8]) {
    machine
        .dma()
        .write(BusAddr(address.as_u64()), bytes)
        .unwrap();
}

#[test]
fn a_scattered_buffer_streams_both_ways_within_the_constraints() {
    let constraints = DmaConstraints::new(u32::MAX.into())
        .with_align(512)
        .with_boundary(16 << 10);
    on_every_machine(|machine| {
        let mut buffer = vec![1_u8; 10_001];
        with_adapter(machine, constraints, |dma, _| {
            for round in 1..4 {
                let map = dma
                    .map_streaming_slice_for_device(&mut buffer[1..], 1, Bidirectional)
                    .unwrap();
                let start = map.dma_addr().as_u64();
                assert!(start % 512 == 0 && start < 1 << 32 && start >> 14 == (start + 9999) >> 14);
                assert_eq!(
                    device_reads(machine, map.dma_addr(), 10_000),
                    [round; 10_000]
                );
                device_writes(machine, map.dma_addr(), &[round + 1; 10_000]);
                map.complete_for_cpu(0..10_000);
            }
        });
        assert!(buffer[0] == 1 && buffer[1..] == [4; 10_000]);
    });
}

#[test]
fn contiguous_memory_is_synced_by_range_and_coherent_memory_not_at_all() {
    on_every_machine(|machine| {
        with_adapter(machine, ANYWHERE, |dma, _| {
            let mut data = dma
                .contiguous_array_zero_with_align::<u8>(8192, 4096, Bidirectional)
                .unwrap();
            data.copy_to_device_from_slice(&[3; 8192]);
            assert_eq!(device_reads(machine, data.dma_addr(), 8192), [3; 8192]);
            device_writes(
                machine,
                data.dma_addr().checked_add(4096).unwrap(),
                &[4; 128],
            );
            data.complete_for_cpu(4096..4224);
            data.read_with_cpu(8192, |bytes| {
                assert_eq!(bytes[4095..4225], [&[3][..], &[4; 128], &[3]].concat())
            });

            let mut ring = dma.coherent_array_zero::<u8>(64).unwrap();
            ring.set_cpu(0, 5);
            assert_eq!(device_reads(machine, ring.dma_addr(), 2), [5, 0]);
            device_writes(machine, ring.dma_addr(), &[6]);
            assert_eq!(ring.read_cpu(0), Some(6));
            assert!(dma.coherent_array_zero::<u64>(0).unwrap().is_empty());
        });
    });
}

#[test]
fn the_checker_finds_a_drivers_missing_syncs_even_on_a_coherent_machine() {
    let machine = Machine::new("direct".parse().unwrap());
    with_adapter(&machine, ANYWHERE, |dma, _| {
        let mut sent = dma.contiguous_array_zero::<u8>(64, ToDevice).unwrap();
        sent.set_cpu(0, 1);
        device_reads(&machine, sent.dma_addr(), 64);

        let mut buffer = [0_u8; 64];
        let received = dma
            .map_streaming_slice_for_device(&mut buffer, 1, FromDevice)
            .unwrap();
        device_writes(&machine, received.dma_addr(), &[1; 64]);
    });
    let kinds: Vec<_> = machine
        .finish()
        .iter()
        .map(|finding| finding.kind)
        .collect();
    assert_eq!(kinds, [Kind::MissingPrewrite, Kind::MissingPostread]);
}

#[test]
fn what_cannot_be_mapped_is_an_error_and_the_adapter_goes_on() {
    let machine = Machine::new("dma32,bounce-pages=2".parse().unwrap());
    with_adapter(
        &machine,
        ANYWHERE.with_max_segment_size(8192),
        |dma, adapter| {
            let (mut first, mut second) = (vec![0_u8; 8193], vec![0_u8; 8192]);
            let too_large = DmaError::SegmentTooLarge {
                size: 8193,
                max: 8192,
            };
            assert_eq!(
                dma.map_streaming_slice(&mut first, 1, ToDevice).err(),
                Some(too_large)
            );
            assert!(dma.contiguous_array_zero::<u8>(8193, ToDevice).is_err());
            assert!(matches!(
                dma.map_streaming_slice(&mut second, 3, ToDevice),
                Err(DmaError::LayoutError(_))
            ));

            let whole_pool = dma
                .map_streaming_slice(&mut first[1..], 1, ToDevice)
                .unwrap();
            assert_eq!(
                dma.map_streaming_slice(&mut second, 1, ToDevice).err(),
                Some(DmaError::NoMemory)
            );
            drop(whole_pool);
            assert!(dma.map_streaming_slice(&mut second, 1, ToDevice).is_ok());
            // SAFETY: it is refused.
            let again = unsafe { adapter.install(machine.tag(), ANYWHERE) };
            assert_eq!(again.err().map(|error| error.errno()), Some(Errno::EBUSY));
        },
    );
}

#[test]
fn each_failed_allocation_is_an_error_or_is_made_good_and_leaks_nothing() {
    let fails = |nth: &u32| {
        let machine = Machine::new(format!("dma32,fail-nth={nth}").parse().unwrap());
        with_adapter(&machine, ANYWHERE, |dma, _| {
            let mut buffer = [0_u8; 64];
            let ring = dma.coherent_array_zero::<u8>(64);
            let mut map = || dma.map_streaming_slice(&mut buffer, 1, ToDevice).map(drop);
            (ring.and_then(|_| map()).and_then(|()| map()))
                .map_err(|error| assert_eq!(error, DmaError::NoMemory))
                .is_err()
        })
    };
    // The first two are `install`'s tags. Then a tag, memory or a map, and a load can each fail the ring
    // and the first mapping, and a load the second. A failed try in place only makes a buffer bounce.
    assert_eq!((3..30).filter(fails).count(), 3 + 3 + 1);
}

#[test]
fn devices_of_either_coherence_share_one_adapter() {
    on_every_machine(|machine| {
        with_adapter(machine, ANYWHERE, |_, adapter| {
            let snooping = machine
                .tag()
                .is_coherent()
                .then_some(DmaCoherency::Coherent);
            for coherency in snooping.into_iter().chain([DmaCoherency::NonCoherent]) {
                let info = DmaDeviceInfo::new(DmaDomainId::Direct, coherency, ANYWHERE);
                let (dma, mut buffer) = (DeviceDma::new(info, adapter), [1_u8; 100]);
                let mut ring = dma.coherent_array_zero::<u8>(64).unwrap();
                ring.set_cpu(0, 5);
                assert_eq!(device_reads(machine, ring.dma_addr(), 2), [5, 0]);
                let map = dma.map_streaming_slice_for_device(&mut buffer, 1, Bidirectional);
                let map = map.unwrap();
                assert_eq!(device_reads(machine, map.dma_addr(), 100), [1; 100]);
                device_writes(machine, map.dma_addr(), &[2; 100]);
                map.complete_for_cpu(0..100);
                assert_eq!(map.to_vec_cpu(), [2; 100]);
            }
        });
    });
}

#[test]
fn a_sync_by_address_reaches_only_what_is_mapped() {
    let machine = Machine::new("dma32".parse().unwrap());
    with_adapter(&machine, ANYWHERE, |dma, adapter| {
        let mut buffer = [1_u8; 64];
        let start = NonNull::from(&mut buffer).cast::<u8>();
        let map = dma
            .map_streaming_slice(&mut buffer, 1, Bidirectional)
            .unwrap();
        adapter.flush_invalidate(start, 64);
        assert_eq!(device_reads(&machine, map.dma_addr(), 64), [1; 64]);
        device_writes(&machine, map.dma_addr(), &[2; 64]);
        adapter.invalidate(start, 65);
        adapter.invalidate(NonNull::dangling(), usize::MAX);
        assert_eq!(map.read_cpu(0), Some(1));
        adapter.invalidate(start, 64);
        assert_eq!(map.to_vec_cpu(), [2; 64]);
    });
}

#[test]
fn flushing_and_invalidating_a_buffer_that_the_device_only_reads_still_flushes_it() {
    let machine = Machine::new("dma32".parse().unwrap());
    with_adapter(&machine, ANYWHERE, |dma, adapter| {
        let mut buffer = [1_u8; 64];
        let start = NonNull::from(&mut buffer).cast::<u8>();
        let map = dma.map_streaming_slice(&mut buffer, 1, ToDevice).unwrap();
        adapter.flush_invalidate(start, 64);
        assert_eq!(device_reads(&machine, map.dma_addr(), 64), [1; 64]);
    });
}

#[test]
fn a_buffer_that_is_mapped_twice_can_still_be_received_into_after_one_unmap() {
    #[repr(align(64))]
    struct Line([u8; 64]);
    let (machine, mut line) = (Machine::new("direct".parse().unwrap()), Line([0; 64]));
    with_adapter(&machine, ANYWHERE, |dma, _| {
        let received = dma.map_streaming_slice(&mut line.0, 1, FromDevice).unwrap();
        let sent = dma.map_streaming_slice(&mut line.0, 1, ToDevice).unwrap();
        assert_eq!(sent.dma_addr(), received.dma_addr());
        drop(sent);
        received.prepare_for_device(0..64);
        device_writes(&machine, received.dma_addr(), &[1; 64]);
        received.complete_for_cpu(0..64);
    });
    assert_eq!(line.0, [1; 64]);
}

#[test]
fn findings_name_the_drivers_line_and_the_calls_from_there() {
    let machine = Machine::new("dma32".parse().unwrap());
    let mut buffer = [1_u8; 64];
    let line = with_adapter(&machine, ANYWHERE, |dma, _| {
        let (map, line) = (dma.map_streaming_slice(&mut buffer, 1, ToDevice), line!());
        device_reads(&machine, map.as_ref().unwrap().dma_addr(), 64);
        std::mem::forget(map);
        line
    });
    let findings = machine.finish();
    let kinds: Vec<_> = findings.iter().map(|it| it.kind).collect();
    assert_eq!(kinds, [Kind::MissingPrewrite, Kind::Leak]);
    for finding in findings {
        assert_eq!(finding.location, format!("{}:{line}", file!()));
        let through =
            |note: &String| note.starts_with("called from") && note.contains("map_streaming");
        assert!(finding.notes.iter().any(through), "{finding}");
    }
}
