//! Ordinary buffers, whose pointers have rules that the rig's have not. Miri checks those.

use std::{ops::DerefMut, task::Poll, thread};

use busdma::{
    Bidirectional, BufferMut, Bus, Map, Tag,
    source::{Chain, Part},
};

use crate::{
    port::{linear, recording_cache},
    rig::poll,
};

/// Every load bounces, into a pool of one page.
fn tag() -> Tag {
    let bus = Bus::builder(linear(recording_cache())).bounce_pages(1);
    let tag = Tag::builder(&bus.build().unwrap()).address_bits(32);
    tag.max_size(4096).build().unwrap()
}

#[test]
fn a_paused_buffer_can_be_written_and_handed_over_again() {
    fn check(tag: &Tag, buffer: impl BufferMut + DerefMut<Target = [u8]>) {
        let transfer = Map::new(tag).unwrap().load(buffer, Bidirectional).unwrap();
        let mut mapped = transfer.pause();
        mapped[1] = 7;
        assert_eq!(*mapped.resume().finish().1, [0, 7]);
    }
    // The first syncs within its load, and the second after it.
    for tag in [tag(), Tag::builder(&tag()).strict_order().build().unwrap()] {
        check(&tag, vec![0; 2]);
        check(&tag, Box::<[u8]>::from([0; 2]));
        check(&tag, vec![0; 2].leak());
        check(&tag, bytes::BytesMut::zeroed(2));
    }
}

#[test]
fn neighbouring_buffers_are_each_copied_through_their_own_pointer() {
    let (front, back) = vec![1_u8, 2, 3, 4].leak().split_at_mut(2);
    let transfer = Map::new(&tag())
        .unwrap()
        .load(Chain([front, back]), Bidirectional)
        .unwrap();
    assert_eq!(transfer.finish().1.0, [[1, 2], [3, 4]]);
}

#[test]
fn a_box_survives_being_moved_while_it_waits() {
    let tag = tag();
    let load = |byte: u8| {
        let part = Part::new(Box::new([byte; 8]), 2..).unwrap();
        Map::new(&tag).unwrap().load_or_wait(part, Bidirectional)
    };
    let mut queue = vec![load(1), load(2)];
    assert!(poll(&mut queue[1]).is_pending());
    for byte in [1, 2] {
        let Poll::Ready(Ok(transfer)) = poll(&mut queue.remove(0)) else {
            panic!("its turn has come")
        };
        assert_eq!(*transfer.finish().1.into_inner(), [byte; 8]);
    }
}

#[test]
fn maps_and_tags_are_dropped_while_their_neighbours_are() {
    let parent = tag();
    let churn = || {
        for _ in 0..10 {
            let map = Map::new(&Tag::builder(&parent).build().unwrap()).unwrap();
            if let Ok(transfer) = map.load(vec![0; 8], Bidirectional) {
                transfer.finish();
            }
        }
    };
    thread::scope(|scope| [scope.spawn(churn), scope.spawn(churn)].map(|it| it.join().unwrap()));
    assert_eq!(parent.bus().counters().pool_pages_in_use, 0);
}
