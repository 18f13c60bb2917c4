//! The mistakes that the safe API still allows, planted in a driver for QEMU's network card.
//!
//! The buffers are small, and share their page with a mapping that stays loaded.

use busdma::{
    BusAddr, Direction, FromDevice, Map, Memory, Tag, ToDevice,
    raw::{RawMap, SyncOps},
};
use busdma_sim::{Finding, Kind, Spec};

use crate::card::{Cards, DONE, SLOTS, assert_named, pages, to_send, wait_until};

const FRAME: usize = 320;

#[derive(Clone, Copy, PartialEq)]
enum Mistake {
    None,
    FinishedBeforeTheDoorbell,
    PausedBeforeTheDoorbell,
    CardLeftRunning,
    ReceiveBufferToDevice,
    ReceiveBufferTooShort,
    ReceiveMemoryTooShort,
    FrameTooLong,
    AddressCut,
}

fn exchange(spec: Spec, mistake: Mistake) -> Vec<Finding> {
    let (machine, cards) = Cards::start(spec);
    drive(machine.tag(), &cards, mistake);
    machine.finish()
}

/// Sends a frame, stops the receiver, and sends another.
fn drive(parent: &Tag, cards: &Cards, mistake: Mistake) {
    let tag = Tag::builder(parent)
        .max_segments(1)
        .max_size(4096)
        .build()
        .unwrap();
    let map = || Map::new(&tag).unwrap();
    let [mut sending, mut receiving] =
        [(); 2].map(|()| Memory::<[u64; 2]>::new(&tag, SLOTS).unwrap());
    cards.start_sender(sending.address());
    cards.start_receiver(receiving.address());

    let mut page = pages(2)[..4096].chunks_mut(512);
    let mut buffer = |len| &mut page.next().unwrap()[..len];
    let neighbour = map().load(buffer(512), FromDevice).unwrap();
    let frame = buffer(FRAME);
    frame.fill(0xff);
    let spare = map().load(buffer(512), FromDevice).unwrap();
    let room = if mistake == Mistake::ReceiveBufferTooShort {
        128
    } else {
        512
    };
    let right = map().load(buffer(room), FromDevice).unwrap(); // receive
    let wrong = map().load(buffer(512), ToDevice).unwrap(); // wrong way
    let memory = Memory::<u8>::new(&tag, 128).unwrap(); // memory
    let first = match mistake {
        Mistake::ReceiveBufferToDevice => wrong.segments()[0].addr,
        Mistake::ReceiveMemoryTooShort => memory.address(),
        _ => right.segments()[0].addr,
    };
    receiving.write(0, [first.0, 0]).unwrap();
    receiving.write(1, [spare.segments()[0].addr.0, 0]).unwrap();
    cards.offer(if mistake == Mistake::FrameTooLong {
        0
    } else {
        2
    });

    let mut frame = map().load(frame, ToDevice).unwrap(); // send
    let address = frame.segments()[0].addr;
    let descriptor = match mistake {
        Mistake::AddressCut => to_send(BusAddr(address.0 & 0xffff_ffff), FRAME),
        Mistake::FrameTooLong => to_send(address, 4100),
        _ => to_send(address, FRAME),
    };
    sending.write(0, descriptor).unwrap();
    if mistake == Mistake::FinishedBeforeTheDoorbell {
        let (map, bytes) = frame.finish(); // finish
        cards.send(1);
        frame = map.load(bytes, ToDevice).unwrap();
    } else if mistake == Mistake::PausedBeforeTheDoorbell {
        let paused = frame.pause(); // pause
        cards.send(1);
        frame = paused.resume();
    } else {
        cards.send(1);
    }
    if mistake == Mistake::None {
        wait_until(|| receiving.read(0).unwrap()[1] & DONE != 0);
    }
    let (_, received) = right.finish();
    assert!(mistake != Mistake::None || received[..FRAME] == [0xff; FRAME]);

    if mistake != Mistake::CardLeftRunning {
        cards.stop_receiver();
    }
    spare.finish(); // teardown
    sending
        .write(1, to_send(frame.segments()[0].addr, FRAME))
        .unwrap();
    cards.send(2);
    drop((frame.finish(), wrong.finish(), neighbour.finish()));
}

fn assert_found_on(machines: &[&str], mistake: Mistake, expected: (Kind, &str, &str)) {
    for machine in machines {
        let findings = exchange(machine.parse().unwrap(), mistake);
        assert_named(&findings, include_str!("mistakes.rs"), expected);
    }
}

/// Buffers in place, bounced, and behind an IOMMU.
const MACHINES: &[&str] = &["direct", "dma32", "iommu"];

#[test]
#[ignore = "needs QEMU"]
fn the_corrected_twin_is_clean_on_every_machine() {
    for spec in Spec::all() {
        assert_eq!(exchange(spec.strict(), Mistake::None), []);
    }
}

#[test]
#[ignore = "needs QEMU"]
fn a_frame_that_is_taken_back_before_the_doorbell_is_named() {
    let finished = (Kind::UseAfterUnload, "finish", "after this unload");
    assert_found_on(MACHINES, Mistake::FinishedBeforeTheDoorbell, finished);
    let paused = (Kind::MissingPrewrite, "pause", "took the buffer back");
    assert_found_on(MACHINES, Mistake::PausedBeforeTheDoorbell, paused);
}

#[test]
#[ignore = "needs QEMU"]
fn a_card_that_is_left_running_into_freed_buffers_is_named() {
    let expected = (Kind::UseAfterUnload, "teardown", "wrote");
    assert_found_on(MACHINES, Mistake::CardLeftRunning, expected);
}

#[test]
#[ignore = "needs QEMU"]
fn a_receive_buffer_that_is_loaded_for_sending_is_named() {
    let expected = (Kind::MissingPreread, "wrong way", "loaded as `ToDevice`");
    assert_found_on(MACHINES, Mistake::ReceiveBufferToDevice, expected);
}

#[test]
#[ignore = "needs QEMU"]
fn an_overrun_is_named() {
    let past = |mark| (Kind::UnmappedAccess, mark, "past the end");
    let in_place = &["direct", "offset", "iommu"];
    assert_found_on(in_place, Mistake::ReceiveBufferTooShort, past("receive"));
    assert_found_on(&["dma32"], Mistake::ReceiveMemoryTooShort, past("memory"));
    assert_found_on(&["direct", "offset"], Mistake::FrameTooLong, past("send"));
}

#[test]
#[ignore = "needs QEMU"]
fn an_address_that_is_cut_to_32_bits_is_named() {
    let expected = (Kind::UnmappedAccess, "send", "cut to 32 bits");
    assert_found_on(
        &["direct", "offset", "noncoherent"],
        Mistake::AddressCut,
        expected,
    );
}

#[test]
#[ignore = "needs QEMU"]
fn an_overrun_into_the_next_buffer_is_named_unless_the_driver_may_have_joined_the_two() {
    for (spec, next, is_named) in [
        ("direct", SyncOps::PREWRITE, true),
        ("iommu", SyncOps::PREREAD, true),
        ("direct", SyncOps::PREREAD, false),
    ] {
        let (machine, cards) = Cards::start(spec.parse().unwrap());
        {
            let [mut sending, mut receiving] =
                [(); 2].map(|()| Memory::<[u64; 2]>::new(machine.tag(), SLOTS).unwrap());
            let mut frame = Memory::<u8>::new(machine.tag(), FRAME).unwrap();
            frame.write_slice(0, &[0xff; FRAME]).unwrap();
            let maps = [(); 2].map(|()| RawMap::new(machine.tag()).unwrap());
            let (short, rest) = pages(1).split_at_mut(128);
            // SAFETY: one thread, and the buffers are never freed.
            unsafe {
                let address = maps[0].load(short, Direction::FromDevice).unwrap()[0].addr; // short
                maps[1].load(rest, Direction::Bidirectional).unwrap();
                maps[0].sync(SyncOps::PREREAD).unwrap();
                maps[1].sync(next).unwrap();
                receiving.write(0, [address.0, 0]).unwrap();
                sending.write(0, to_send(frame.address(), FRAME)).unwrap();
                cards.start_sender(sending.address());
                cards.start_receiver(receiving.address());
                cards.offer(1);
                cards.send(1);
                cards.stop_receiver();
                for map in &maps {
                    map.sync(SyncOps::POSTREAD).unwrap();
                    map.unload();
                }
            }
        }
        let expected = (Kind::UnmappedAccess, "short", "past the end");
        match is_named {
            true => assert_named(&machine.finish(), include_str!("mistakes.rs"), expected),
            false => assert_eq!(machine.finish(), []),
        }
    }
}
