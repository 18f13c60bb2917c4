use std::iter;

use busdma::{
    Bidirectional, Error, Fill, Map, Packet, PacketPool, Tag, ToDevice,
    source::{Part, total_len},
};
use busdma_sim::{Machine, on_every_machine};

const _: () = {
    const fn shareable<T: Send + Sync>() {}
    shareable::<(PacketPool, Packet)>();
};

#[test]
fn packets_never_bounce_and_never_overlap() {
    // A size, an alignment and a boundary.
    let shapes = [
        (1, 1, 0),
        (100, 1, 512),
        (1514, 2, 4096),
        (2048, 1, 0),
        (300, 8192, 0),
        (9000, 4, 16384),
    ];
    on_every_machine(|machine| {
        for (size, alignment, boundary) in shapes {
            let tag = Tag::builder(machine.tag()).max_size(size).max_segments(1);
            let tag = tag.alignment(alignment).boundary(boundary).build().unwrap();
            let pool = PacketPool::new(&tag, size, 11).unwrap();
            let fill = |(number, packet)| {
                let transfer = Map::new(&tag).unwrap().load(packet, Fill).unwrap();
                (machine
                    .dma()
                    .scatter(transfer.segments(), &vec![number; size]))
                .unwrap();
                transfer.finish().1
            };
            let packets: Vec<Packet> = (0_u8..)
                .zip(iter::from_fn(|| pool.take()))
                .map(fill)
                .collect();
            assert_eq!(packets.len(), 11);
            for (number, packet) in (0..).zip(&packets) {
                assert_eq!(**packet, vec![number; size]);
            }
        }
        assert_eq!(machine.counters().bounced_bytes, 0);
    });
}

#[test]
fn a_packet_is_loaded_as_truncated_and_comes_back_whole() {
    let machine = Machine::from_env();
    let pool = PacketPool::new(machine.tag(), 64, 1).unwrap();
    let mut packet = pool.take().unwrap();
    packet.truncate(10);
    packet.truncate(20);
    assert_eq!(total_len(&mut packet), 10);
    assert!(pool.take().is_none());
    drop(packet);
    let packet = pool.take().unwrap();
    drop(pool);
    assert_eq!(*packet, [0; 64]);
}

#[test]
fn a_pool_of_packets_that_could_not_be_loaded_is_refused() {
    let machine = Machine::from_env();
    let tag = Tag::builder(machine.tag()).max_size(100).build().unwrap();
    let refusal = |size, count| PacketPool::new(&tag, size, count).unwrap_err();
    crate::rig::assert_matches!(
        refusal(101, 1),
        Error::TooLong {
            len: 101,
            max: 100,
            ..
        }
    );
    assert!(matches!(refusal(0, 1), Error::InvalidArgument { .. }));
    assert!(matches!(refusal(usize::MAX, 1), Error::OutOfMemory { .. }));
    assert!(matches!(
        refusal(100, usize::MAX),
        Error::OutOfMemory { .. }
    ));
}

#[test]
fn a_paused_pair_shows_its_segments_and_the_bytes_of_each_part() {
    on_every_machine(|machine| {
        let tag = Tag::builder(machine.tag()).max_size(64).build().unwrap();
        let pair = (
            b"head".to_vec(),
            Part::new(b"..body..".to_vec(), 2..6).unwrap(),
        );
        let transfer = Map::new(&tag).unwrap().load(pair, Bidirectional).unwrap();
        let (segments, mut mapped) = (transfer.segments().to_vec(), transfer.pause());
        assert_eq!(mapped.segments(), segments);
        assert_eq!(mapped.pair(), (&b"head"[..], &b"body"[..]));
        let (head, body) = mapped.pair_mut();
        (head[0], body[3]) = (b'H', b'Y');
        let transfer = mapped.resume();
        assert_eq!(machine.dma().gather(&segments).unwrap(), b"HeadbodY");

        let (map, (head, _)) = transfer.finish();
        let transfer = map.load((None::<Vec<u8>>, Some(head)), ToDevice).unwrap();
        assert_eq!(machine.dma().gather(transfer.segments()).unwrap(), b"Head");
        transfer.finish();
    });
}
