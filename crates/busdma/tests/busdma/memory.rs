use std::collections::BTreeSet;

use busdma::{
    Direction, DmaBuffer, Errno, Error, FromDevice, Map, Memory, ObjectPool, Segment, Tag,
    port::Caching,
    raw::{MemoryOptions, RawMemory},
};

use crate::rig::*;

#[test]
fn memory_is_the_tags_size_meets_every_limit_and_never_bounces() {
    for setup in [
        Setup {
            noncoherent: true,
            ..Setup::default()
        },
        Setup {
            iommu: true,
            ..Setup::default()
        },
    ] {
        let rig = Rig::with(setup);
        let tag = rig
            .tag()
            .address_bits(24)
            .alignment(0x2000)
            .boundary(0x10000);
        let tag = tag.max_size(40_001).max_segments(1).build().unwrap();
        for memory in [(); 3].map(|()| RawMemory::new(&tag, MemoryOptions::new()).unwrap()) {
            // SAFETY: one thread, and no device.
            unsafe {
                let [(at, 40_001)] = spans(memory.load(.., Direction::Bidirectional).unwrap())[..]
                else {
                    panic!("{memory:?}")
                };
                assert!(
                    at % 0x2000 == 0 && at >> 16 == (at + 40_000) >> 16 && at + 40_000 < 1 << 24
                );
                memory.free();
            }
        }
        assert_eq!(
            (rig.counters().bounced_bytes, rig.platform.regions()),
            (0, 0)
        );
    }
}

#[test]
fn memory_is_cut_into_segments_if_the_tag_needs_and_allows_that() {
    let rig = Rig::new();
    let tag = rig
        .tag()
        .boundary(0x1000)
        .max_segment_size(3000)
        .max_segments(5)
        .build()
        .unwrap();
    assert_eq!(
        lengths(Memory::<u8>::new(&tag, 9000).unwrap().segments()),
        [3000, 1096, 3000, 1096, 808]
    );
    assert_eq!(
        Memory::<u8>::new(&tag, 11_193).unwrap_err().errno(),
        Errno::EINVAL
    );
}

#[test]
fn impossible_sizes_are_errors() {
    let rig = Rig::new();
    assert_eq!(
        Memory::<u32>::new(&rig.tag32(), 0).unwrap_err().errno(),
        Errno::EINVAL
    );
    assert_eq!(
        Memory::<u32>::new(&rig.tag32(), usize::MAX)
            .unwrap_err()
            .errno(),
        Errno::EINVAL
    );
    assert_eq!(
        RawMemory::new(&rig.root, MemoryOptions::new())
            .unwrap_err()
            .errno(),
        Errno::ENOMEM
    );
    let nowhere = rig.tag().address_bits(12).build().unwrap();
    assert_eq!(
        Memory::<u8>::new(&nowhere, 64).unwrap_err(),
        Error::OutOfMemory { bytes: 64 }
    );
}

#[test]
fn options_reach_the_platform_and_zeroing_is_done() {
    let rig = Rig::new();
    let options = MemoryOptions::new().size(100);
    let first_byte = |options| {
        let memory = RawMemory::new(&rig.tag32(), options).unwrap();
        // SAFETY: the rig fills new memory.
        unsafe { memory.pointer().read() }
    };
    assert_eq!(
        first_byte(options.no_wait().caching(Caching::Uncached)),
        0xaa
    );
    assert_eq!(first_byte(options.zeroed().caching(Caching::Coherent)), 0);
    assert_eq!(
        rig.platform.requests(),
        [(Caching::Uncached, false), (Caching::Coherent, true)]
    );
}

#[test]
fn typed_memory_does_its_own_syncs_whether_cached_or_not() {
    for caching in [Caching::Normal, Caching::Coherent] {
        let rig = Rig::noncoherent();
        let mut ring =
            Memory::<u32>::with_options(&rig.tag32(), 8, MemoryOptions::new().caching(caching))
                .unwrap();
        assert_eq!(ring.is_coherent(), caching == Caching::Coherent);
        rig.device_write(ring.segments(), &5_u32.to_ne_bytes());
        ring.write(1, 7).unwrap();
        assert_eq!(
            rig.device_read(ring.segments())[..12],
            [5, 7, 0].map(u32::to_ne_bytes).concat()
        );
        rig.device_write(ring.segments(), &9_u32.to_ne_bytes());
        assert_eq!(ring.read(0), Ok(9));
        assert_matches!(
            ring.read(8),
            Err(Error::OutOfRange {
                start: 8,
                end: 9,
                len: 8,
                ..
            })
        );
        assert!(ring.write_slice(usize::MAX, &[1, 2]).is_err());
        drop(ring);
        assert_eq!(rig.platform.regions(), 0);
    }
}

#[test]
fn loaded_raw_memory_is_leaked_by_a_drop() {
    let rig = Rig::new();
    let memory = RawMemory::new(&rig.tag32(), MemoryOptions::new()).unwrap();
    // SAFETY: one thread.
    unsafe { memory.load(.., Direction::FromDevice) }.unwrap();
    drop(memory);
    assert_eq!(rig.platform.regions(), 1);
    crate::safe::expect_leak(&rig);
}

#[test]
fn objects_are_distinct_aligned_and_within_the_boundary() {
    let rig = Rig::noncoherent();
    let tag = Tag::builder(&rig.tag32())
        .alignment(8)
        .boundary(0x400)
        .build()
        .unwrap();
    let pool = ObjectPool::<u64>::new(&tag, 33, 70).unwrap();
    let mut objects: Vec<_> = std::iter::from_fn(|| pool.take()).collect();
    let starts: BTreeSet<u64> = objects.iter().map(|object| object.address().0).collect();
    assert_eq!(starts.len(), 70);
    assert!(
        starts
            .iter()
            .all(|at| at % 8 == 0 && at >> 10 == (at + 263) >> 10)
    );
    assert!(
        starts
            .iter()
            .zip(starts.iter().skip(1))
            .all(|(a, b)| a + 264 <= *b)
    );

    let mut last = objects.pop().unwrap();
    last.write(32, 0x0102).unwrap();
    assert_eq!(
        (last.read(32), last.write(33, 0).is_err()),
        (Ok(0x0102), true)
    );
    let item = Segment {
        addr: last.address().offset(256),
        len: 8,
    };
    assert_eq!(rig.device_read(&[item]), 0x0102_u64.to_ne_bytes());
    drop(last);
    assert!(pool.take().is_some());
    assert_eq!(
        ObjectPool::<u64>::new(&tag, 129, 1).unwrap_err().errno(),
        Errno::EINVAL
    );
}

#[test]
fn a_dma_buffer_loads_without_bouncing() {
    let rig = Rig::new();
    let tag = rig.tag32();
    let transfer = Map::new(&tag)
        .unwrap()
        .load(DmaBuffer::new(&tag, 5000).unwrap(), FromDevice)
        .unwrap();
    rig.device_write(transfer.segments(), b"hi");
    assert_eq!(
        (&transfer.finish().1[..3], rig.counters().bounced_bytes),
        (&b"hi\0"[..], 0)
    );
}

#[test]
fn memory_can_have_its_own_tags_sizes_where_a_parents_are_less() {
    let rig = Rig::new();
    let parent = rig.shaped(PAGE, 4).max_segment_size(PAGE).build().unwrap();
    let child = busdma::Tag::builder(&parent)
        .max_size(8 * PAGE)
        .max_segment_size(8 * PAGE);
    let child = child.max_segments(1).build().unwrap();
    assert_eq!(
        RawMemory::new(&child, MemoryOptions::new()).unwrap().size(),
        PAGE
    );
    let memory = RawMemory::new(&child, MemoryOptions::new().stated_sizes()).unwrap();
    assert!(memory.exceeds_parent());
    // SAFETY: one thread, and no device.
    unsafe {
        let loaded = memory.load(.., busdma::Direction::Bidirectional);
        assert_eq!(loaded.map(lengths), Ok(vec![8 * PAGE]));
        memory.free();
    }
    assert_matches!(
        segments_of(&child, rig.buffer_at(LOW, 2 * PAGE)),
        Err(Error::TooLong { .. })
    );
}
