use std::sync::{Arc, Mutex};

use busdma::{
    Bidirectional, Buffer, DmaBuffer, Error, FromDevice, Loading, Map, Mapped, Memory, Object,
    ObjectPool, Tag, ToDevice, Transfer,
    source::{Fragment, Source},
};

use crate::rig::*;

// Drivers share these between threads and interrupt handlers.
const _: () = {
    const fn shareable<T: Send + Sync>() {}
    shareable::<(
        Tag,
        Map,
        Error,
        DmaBuffer,
        Memory<u64>,
        ObjectPool<u64>,
        Object<u64>,
    )>();
    shareable::<(Transfer<Vec<u8>, ToDevice>, Loading<Vec<u8>, ToDevice>)>();
    shareable::<Mapped<Vec<u8>, ToDevice>>();
};

/// Keeps a leak checker quiet about a bus that a test has leaked on purpose: the bus knows its maps.
pub(crate) fn expect_leak(rig: &Rig) {
    static KEPT: Mutex<Vec<Tag>> = Mutex::new(Vec::new());
    KEPT.lock().unwrap().push(rig.root.clone());
}

#[test]
fn a_receive_keeps_what_the_cpu_wrote_beyond_a_short_write() {
    let rig = Rig::noncoherent();
    let buffer = rig.buffer_at(LOW, 256);
    let before = buffer.to_vec();
    let transfer = Map::new(&rig.tag32())
        .unwrap()
        .load(buffer, FromDevice)
        .unwrap();
    rig.device_write(transfer.segments(), b"new");
    assert_eq!(
        transfer.finish().1.to_vec(),
        [b"new", &before[3..]].concat()
    );
}

#[test]
fn a_paused_mapping_serves_many_transfers() {
    let rig = Rig::noncoherent();
    let mut transfer = Map::new(&rig.tag32())
        .unwrap()
        .load(rig.buffer_at(HIGH, 4), Bidirectional)
        .unwrap();
    for round in 0..3 {
        rig.device_write(transfer.segments(), &[round; 4]);
        let mut mapped = transfer.pause();
        assert_eq!(*mapped, [round; 4]);
        mapped[0] = 99;
        transfer = mapped.resume();
        assert_eq!(
            rig.device_read(transfer.segments()),
            [99, round, round, round]
        );
    }
    drop(transfer.pause());
    assert_eq!(
        (rig.counters().loads, rig.counters().pool_pages_in_use),
        (1, 0)
    );
}

#[test]
fn a_failed_load_gives_back_the_map_and_the_buffer() {
    let rig = Rig::new();
    let map = Map::new(&rig.tag().max_size(8).build().unwrap()).unwrap();
    let rejected = map.load(rig.buffer_at(LOW, 9), ToDevice).unwrap_err();
    assert_matches!(
        (rejected.error, rejected.value.1.len()),
        (Error::TooLong { len: 9, max: 8, .. }, 9)
    );
    rejected
        .value
        .0
        .load(rig.buffer_at(LOW, 8), ToDevice)
        .unwrap()
        .finish();
}

#[test]
fn dropping_a_transfer_frees_neither_its_buffer_nor_its_bounce_space() {
    struct Counted(
        Fragment,
        #[expect(dead_code, reason = "only its count matters")] Arc<()>,
    );
    impl Source for Counted {
        fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
            self.0.fragments()
        }
    }
    // SAFETY: the rig keeps the bytes, and nothing else uses them.
    unsafe impl Buffer for Counted {}

    static ALIVE: std::sync::LazyLock<Arc<()>> = std::sync::LazyLock::new(Arc::default);
    let rig = Rig::with_pool(1);
    let buffer = Counted(rig.buffer_at(HIGH, 8).fragment(), ALIVE.clone());
    let _ = Map::new(&rig.tag32())
        .unwrap()
        .load(buffer, ToDevice)
        .unwrap();
    assert_eq!(Arc::strong_count(&ALIVE), 2);
    assert_matches!(
        segments_of(&rig.tag32(), rig.buffer_at(HIGH, 8)),
        Err(Error::WouldWait { pages: 1, .. })
    );
    expect_leak(&rig);
}

#[test]
fn misuse_does_not_compile() {
    trybuild::TestCases::new().compile_fail("tests/misuse/*.rs");
}

#[test]
fn a_borrowed_buffer_is_lent_for_one_call_and_unloaded_even_after_a_panic() {
    let rig = Rig::noncoherent();
    let (mut map, mut buffer) = (Map::new(&rig.tag32()).unwrap(), rig.buffer_at(HIGH, 100));
    let write = |segments: &[_]| rig.device_write(segments, b"hello");
    map.lend(&mut buffer[10..], busdma::FromDevice, write)
        .unwrap();
    let seen = map.lend_shared(&buffer[10..15], |segments| rig.device_read(segments));
    assert_eq!(seen.unwrap(), b"hello");
    let fails = std::panic::AssertUnwindSafe(|| map.lend_shared(&buffer, |_| panic!()));
    assert!(std::panic::catch_unwind(fails).is_err());
    assert_eq!(rig.counters().pool_pages_in_use, 0);
}
