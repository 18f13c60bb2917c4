//! A driver that forgets a POSTREAD. Run it by itself, or under `busdma check`.

use busdma::{
    Direction, Error, Tag,
    raw::{RawMap, SyncOps},
};
use busdma_sim::Machine;

fn main() -> Result<(), Error> {
    let machine = Machine::from_env();
    let map = RawMap::new(&Tag::builder(machine.tag()).max_size(2048).build()?)?;
    let mut packet = [0_u8; 64];
    // SAFETY: one thread uses the map, and the packet outlives the mapping.
    unsafe {
        let segments = map.load(&mut packet[..], Direction::FromDevice)?;
        map.sync(SyncOps::PREREAD)?;
        machine
            .dma()
            .scatter(segments, b"hello")
            .expect("it is mapped");
        map.unload();
    }
    println!("received {:?}", &packet[..5]);
    Ok(())
}
