//! Items and fields of DMA memory, while a device or another thread is at work.

use std::{
    iter,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use busdma::{
    BusAddr, Error, Memory, ObjectPool, PhysAddr, Segment,
    port::{CacheOp, Caching, Platform},
    raw::MemoryOptions,
};

use crate::rig::*;

type Word = [u8; size_of::<usize>()];

/// Each side stores words of equal bytes at `address`, and must never find one of mixed bytes.
fn race(rig: &Rig, address: BusAddr, mut write_then_read: impl FnMut(Word) -> Word) {
    let pointer = rig.platform.to_virtual(PhysAddr(address.0)).unwrap();
    // SAFETY: it is an aligned word of the caller's memory, which the other side reaches as a device would.
    let word = unsafe { AtomicUsize::from_ptr(pointer.as_ptr().cast()) };
    let whole = |bytes: Word| bytes.iter().all(|&byte| byte == bytes[0]);
    thread::scope(|scope| {
        let device = scope.spawn(|| {
            let values = [0, usize::MAX].into_iter().cycle().take(2_000_000);
            (values.map(|value| word.swap(value, Relaxed).to_ne_bytes())).all(whole)
        });
        let mut bytes = [0x11, 0x22].into_iter().cycle();
        while !device.is_finished() {
            assert!(whole(write_then_read(
                [bytes.next().unwrap(); size_of::<Word>()]
            )));
        }
        assert!(device.join().unwrap(), "the device saw a torn word");
    });
}

#[test]
fn an_aligned_word_is_never_torn_whatever_its_types_alignment() {
    let rig = Rig::new();
    let mut ring = Memory::<Word>::new(&rig.tag32(), 4).unwrap();
    race(&rig, ring.address(), |word| {
        ring.write(0, word).and_then(|()| ring.read(0)).unwrap()
    });

    let pool = ObjectPool::<Word>::new(&rig.tag32(), 4, 1).unwrap();
    let mut object = pool.take().unwrap();
    race(&rig, object.address(), |word| {
        object.write(0, word).and_then(|()| object.read(0)).unwrap()
    });

    // Here the word lies inside a copy that starts and ends unaligned.
    let mut bytes = Memory::<u8>::new(&rig.tag32(), 32).unwrap();
    race(&rig, bytes.address().offset(8), |word| {
        let mut around = [word[0]; 18];
        bytes.write_slice(1, &around).unwrap();
        bytes.read_slice(1, &mut around).unwrap();
        *around[7..].first_chunk().unwrap()
    });
}

#[test]
fn a_copy_of_any_start_and_length_moves_just_those_bytes() {
    let rig = Rig::new();
    let mut memory = Memory::<u8>::new(&rig.tag32(), 40).unwrap();
    for (start, len) in (0..16).flat_map(|start| (0..24).map(move |len| (start, len))) {
        let (bytes, mut expected) = (Vec::from_iter(1..=len as u8), [0; 40]);
        rig.device_write(memory.segments(), &expected);
        expected[start..][..len].copy_from_slice(&bytes);
        memory.write_slice(start, &bytes).unwrap();
        assert_eq!(rig.device_read(memory.segments()), expected);
        let mut back = vec![0; len];
        memory.read_slice(start, &mut back).unwrap();
        assert_eq!(back, bytes);
    }
}

#[test]
fn writing_a_field_keeps_what_the_device_put_in_the_others() {
    for caching in [Caching::Normal, Caching::Coherent] {
        let (rig, options) = (Rig::noncoherent(), MemoryOptions::new().caching(caching));
        let mut ring = Memory::<[u8; 4]>::with_options(&rig.tag32(), 2, options).unwrap();
        rig.device_write(ring.segments(), &[1, 2, 3, 4, 5, 6, 7, 8]);
        ring.write_field(1, |it| &it[2], 0).unwrap();
        assert_eq!(rig.device_read(ring.segments()), [1, 2, 3, 4, 5, 6, 0, 8]);
        assert_eq!(ring.read_field(1, |it| &it[3]), Ok(8));

        static ELSEWHERE: u8 = 0;
        let stray = ring.write_field(0, |_| &ELSEWHERE, 1);
        assert!(matches!(stray, Err(Error::OutOfRange { len: 4, .. })));
        assert!(ring.read_field(2, |it| &it[0]).is_err());
    }
}

#[test]
fn the_owner_field_is_written_last_and_the_status_is_read_first() {
    let rig = Rig::noncoherent();
    let mut ring = Memory::<[[u8; LINE]; 3]>::with_options(&rig.tag32(), 1, MemoryOptions::new());
    let ring = ring.as_mut().unwrap();
    let (start, item) = (ring.address(), [[1; LINE], [2; LINE], [3; LINE]]);
    let events = (rig.platform).record(|| ring.publish(0, item, |it| &it[1]).unwrap());
    // Each line as it reaches memory, and `None` for barriers.
    let mut order = Vec::from_iter(events.into_iter().filter_map(|event| match event {
        Event::Cache(CacheOp::Invalidate, ..) => None,
        Event::Cache(_, address, _) => Some(Some((address - start.0) as usize / LINE)),
        Event::Barrier => Some(None),
    }));
    order.dedup();
    assert!(
        order.ends_with(&[Some(2), None, Some(1), None]),
        "{order:?}"
    );
    assert_eq!(rig.device_read(ring.segments()), item.as_flattened());

    assert_eq!(ring.read_if(0, |it| &it[1], |_| false), Ok(None));
    let late_write = |status| {
        rig.device_write(
            &[Segment {
                addr: start,
                len: 1,
            }],
            &[9],
        );
        status == [2; LINE]
    };
    let read = ring.read_if(0, |it| &it[1], late_write).unwrap();
    assert_eq!(read.unwrap()[0][..2], [9, 1]);
}

#[test]
fn threads_never_share_an_object_or_lose_one() {
    let rig = Rig::new();
    let pool = ObjectPool::<u64>::new(&rig.tag32(), 1, 7).unwrap();
    let first = pool.take().unwrap().address().0;
    let held: [AtomicBool; 7] = Default::default();
    let churn = || {
        for _ in 0..20_000 {
            // Giving two back in the order taken is what fools a stack that compares only indices.
            let pair = [(); 2].map(|()| pool.take().expect("three threads hold six at most"));
            let flags = pair
                .each_ref()
                .map(|it| &held[(it.address().0 - first) as usize / LINE]);
            assert!(flags.iter().all(|flag| !flag.swap(true, Relaxed)));
            flags.iter().for_each(|flag| flag.store(false, Relaxed));
        }
    };
    thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(churn)));
    assert_eq!(Vec::from_iter(iter::from_fn(|| pool.take())).len(), 7);
}
