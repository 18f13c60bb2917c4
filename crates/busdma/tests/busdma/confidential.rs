//! A guest whose host sees only the memory that the platform allocates.

use busdma::{
    BusAddr, BusBuilder, DmaBuffer, Map, Memory, Segment, ToDevice, raw::MemoryOptions,
    raw::RawMemory,
};

use crate::rig::*;

fn rigs() -> impl Iterator<Item = Rig> {
    let setup = |iommu| Setup {
        iommu,
        ..Setup::default()
    };
    [false, true]
        .into_iter()
        .map(move |it| Rig::customised(setup(it), BusBuilder::confidential))
}

#[test]
fn every_buffer_bounces_but_dma_memory() {
    for rig in rigs() {
        let tag = rig.tag().build().unwrap();
        let shared = DmaBuffer::new(&tag, 5000).unwrap();
        let (map, _shared) = Map::new(&tag)
            .unwrap()
            .load(shared, ToDevice)
            .unwrap()
            .finish();
        let _ring = Memory::<u64>::new(&tag, 8).unwrap();
        assert_eq!(rig.counters().bounced_bytes, 0);
        let transfer = map.load(rig.buffer_at(LOW, 100), ToDevice).unwrap();
        assert_eq!(
            rig.device_read(transfer.segments()),
            transfer.finish().1.to_vec()
        );
        assert_eq!(rig.counters().bounced_bytes, 100);
    }
}

#[test]
fn shared_pages_hold_nothing_but_zeros_and_the_loaded_bytes() {
    let rig = rigs().next().unwrap();
    let tag = rig.tag().alignment(64).build().unwrap();
    let _unzeroed = RawMemory::new(&tag, MemoryOptions::new().size(10)).unwrap();
    let mut buffer = rig.buffer_at(LOW + 1, 100);
    buffer.fill(1);
    let transfer = Map::new(&tag).unwrap().load(buffer, ToDevice).unwrap();
    let page = |&start: &u64| Segment {
        addr: BusAddr(start),
        len: PAGE,
    };
    let pages: Vec<_> = rig
        .platform
        .allocated_pages()
        .concat()
        .iter()
        .map(page)
        .collect();
    let mut seen = rig.device_read(&pages);
    seen.retain(|&byte| byte != 0);
    assert_eq!(seen, [1; 100]);
    transfer.finish();
}
