use std::panic::{AssertUnwindSafe, catch_unwind};

use busdma::{Error, PacketPool, Tag};
use busdma_ring::ReceiveRing;
use busdma_sim::{Kind, Machine};

use crate::on_every_strict_machine;

fn tag(machine: &Machine) -> Tag {
    Tag::builder(machine.tag()).max_size(256).build().unwrap()
}

fn ring(machine: &Machine) -> ReceiveRing<Vec<u8>> {
    ReceiveRing::new(&tag(machine), 3, || Some(vec![0; 256])).unwrap()
}

fn arrive(machine: &Machine, ring: &ReceiveRing<Vec<u8>>, frame: &[u8]) -> usize {
    let segments = ring.segments(ring.next_slot());
    machine.dma().scatter(segments, frame).unwrap()
}

#[test]
fn slots_are_recycled_in_order_and_stay_where_they_are() {
    on_every_strict_machine(|machine| {
        let mut ring = ring(machine);
        let places = [0, 1, 2].map(|slot| ring.segments(slot).to_vec());
        for number in 0..10 {
            assert_eq!(ring.segments(ring.next_slot()), places[number % 3]);
            let frame = vec![number as u8; 200 - number];
            let len = arrive(machine, &ring, &frame);
            assert_eq!(ring.recycle(len, |bytes| bytes.to_vec()), frame);
        }
        assert_eq!(ring.recycle(usize::MAX, |bytes| bytes.len()), 256);
        assert_eq!(ring.segments(3), []);
        ring.finish();
    });
}

#[test]
fn a_swap_gives_the_filled_buffer_and_one_that_fails_keeps_it() {
    on_every_strict_machine(|machine| {
        let mut ring = ring(machine);
        for number in 0..10 {
            let len = arrive(machine, &ring, &[number; 100]);
            let refused = ring.swap(len, vec![9; 257]).unwrap_err();
            assert!(matches!(
                refused.error,
                Error::TooLong {
                    len: 257,
                    max: 256,
                    ..
                }
            ));
            assert_eq!(refused.value, [9; 257]);
            assert_eq!(ring.next_slot(), usize::from(number % 3));
            assert_eq!(ring.swap(len, vec![0; 256]).unwrap()[..len], [number; 100]);
        }
        ring.finish();
    });
}

#[test]
fn a_reader_that_panics_leaves_the_slot_with_the_device() {
    on_every_strict_machine(|machine| {
        let mut ring = ring(machine);
        let len = arrive(machine, &ring, b"first");
        let read = || ring.recycle(len, |_| std::panic::resume_unwind(Box::new(())));
        assert!(catch_unwind(AssertUnwindSafe(read)).is_err());
        assert_eq!(ring.next_slot(), 0);
        let len = arrive(machine, &ring, b"second");
        ring.recycle(len, |bytes| assert_eq!(bytes, b"second"));
        ring.finish();
    });
}

#[test]
fn a_ring_that_cannot_be_filled_gives_its_buffers_back() {
    let machine = Machine::from_env();
    let pool = PacketPool::new(&tag(&machine), 256, 3).unwrap();
    let new = |len| ReceiveRing::new(&tag(&machine), len, || pool.take());
    assert!(matches!(new(4), Err(Error::Exhausted { limit: 3, .. })));
    assert!(matches!(new(1), Err(Error::InvalidArgument { .. })));
    assert!(matches!(new(usize::MAX), Err(Error::OutOfMemory { .. })));
    new(3).unwrap().finish();
}

#[test]
fn a_ring_that_is_dropped_leaves_its_buffers_to_the_device() {
    let machine = Machine::new("iommu".parse().unwrap());
    let pool = PacketPool::new(&tag(&machine), 256, 2).unwrap();
    let ring = ReceiveRing::new(&tag(&machine), 2, || pool.take()).unwrap();
    let segments = ring.segments(1).to_vec();
    drop(ring);
    assert!(pool.take().is_none());
    drop(pool);
    assert_eq!(machine.dma().scatter(&segments, b"late"), Ok(4));
    let findings = machine.finish();
    assert!(!findings.is_empty() && findings.iter().all(|it| it.kind == Kind::Leak));
}
