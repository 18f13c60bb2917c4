use std::{collections::VecDeque, sync::Arc};

use busdma::{Error, Tag};
use busdma_ring::TransmitRing;
use busdma_sim::{Kind, Machine};

use crate::on_every_strict_machine;

/// Each byte is a segment, so it takes a descriptor.
fn ring<B: busdma::Buffer>(machine: &Machine, len: usize) -> TransmitRing<B> {
    let tag = Tag::builder(machine.tag()).max_size(16).max_segment_size(1);
    TransmitRing::new(&tag.build().unwrap(), len).unwrap()
}

#[test]
fn packets_take_successive_descriptors_and_come_back_in_order() {
    on_every_strict_machine(|machine| {
        let (mut ring, mut waiting, mut used) = (ring(machine, 7), VecDeque::new(), 0);
        for number in 0..40 {
            let packet = vec![number; 1 + usize::from(number) % 4];
            while ring.room() < packet.len() {
                let (oldest, last) = waiting.pop_front().unwrap();
                assert_eq!(ring.reclaim(|_| false), None);
                assert_eq!(ring.reclaim(|asked| asked == last), Some(oldest));
            }
            let posted = Vec::from_iter(ring.post(packet.clone()).unwrap());
            for (nth, posted) in posted.iter().enumerate() {
                assert_eq!(posted.index, (used + nth) % 7);
                assert_eq!(posted.is_last, nth + 1 == packet.len());
            }
            let segments = Vec::from_iter(posted.iter().map(|it| it.segment));
            assert_eq!(machine.dma().gather(&segments).unwrap(), packet);
            used += packet.len();
            assert_eq!(ring.tail(), used % 7);
            waiting.push_back((packet, (used - 1) % 7));
        }
        ring.finish();
    });
}

#[test]
fn a_packet_that_does_not_fit_comes_back_with_the_reason() {
    let machine = Machine::from_env();
    let mut ring = ring(&machine, 4);
    let mut post = |len| {
        let refused = ring.post(vec![5_u8; len]).err()?;
        assert_eq!(refused.value, vec![5; len]);
        Some(refused.error)
    };
    let is_full = |error| matches!(error, Some(Error::Exhausted { limit: 3, .. }));
    assert!(matches!(post(0), Some(Error::InvalidArgument { .. })));
    assert_eq!(post(4), Some(Error::too_many_segments(4, 3)));
    assert!(matches!(
        post(17),
        Some(Error::TooLong {
            len: 17,
            max: 16,
            ..
        })
    ));
    assert_eq!(post(1), None);
    assert!(is_full(post(3)));
    assert_eq!([post(1), post(1)], [None, None]);
    assert!(is_full(post(1)));
    assert_eq!((ring.room(), ring.tail()), (0, 3));
    ring.finish();
}

#[test]
fn finishing_drops_the_packets_and_dropping_leaves_them_to_the_device() {
    let (machine, packet) = (Machine::from_env(), Arc::new([1_u8; 2]));
    let [mut finished, mut dropped] = [(); 2].map(|()| ring(&machine, 4));
    assert_eq!(finished.post(packet.clone()).unwrap().len(), 2);
    finished.finish();
    assert_eq!(Arc::strong_count(&packet), 1);

    let posted = dropped.post(packet.clone()).unwrap();
    let segments = Vec::from_iter(posted.map(|it| it.segment));
    drop(dropped);
    assert_eq!(Arc::strong_count(&packet), 2);
    assert_eq!(machine.dma().gather(&segments).unwrap(), [1; 2]);
    assert!(machine.finish().iter().all(|it| it.kind == Kind::Leak));
}
