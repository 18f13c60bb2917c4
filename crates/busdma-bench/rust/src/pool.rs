//! What the bounce pool takes and refuses. Each function prints a table, with tabs between its cells.

use busdma::{Map, Tag, TagBuilder, ToDevice, Transfer};

use crate::{
    machine::{ABOVE_4G, Dice, PAGE},
    rings::maps,
    tags::{self, root, sized},
};

/// What four queues of 1,024 maps reserve by default, and how many can be loaded at once.
pub(crate) fn reserve() {
    type Limits = fn(&Tag) -> TagBuilder;
    let large = |root: &Tag| sized(root, 1 << 20, 257).alignment(4).boundary(4096);
    let kinds: [(&str, Limits, usize); 4] = [
        ("Receive 2 KiB", tags::rx, 2048),
        ("Transmit 1,500 bytes", tags::tx, 1500),
        ("128 KiB on the disk's tag", tags::disk, 128 << 10),
        ("128 KiB on a tag of 1 MiB", large, 128 << 10),
    ];
    println!("Load\tAddress bits\tLoaded at once\tPool, KiB\tIOMMU: loaded\tIOMMU: span, MiB");
    for (name, limits, len) in kinds {
        for bits in [64, 32] {
            let [(loaded, pool, _), (translated, _, span)] = [false, true].map(|iommu| {
                let (root, mut ram) =
                    root(ABOVE_4G, if iommu { tags::translated } else { |it| it });
                let buffer: &'static [u8] = ram.take(len);
                let tags = [(); 4].map(|()| limits(&root).address_bits(bits).build().unwrap());
                let maps = Vec::from_iter((0..4096).filter_map(|i| Map::new(&tags[i / 1024]).ok()));
                let load = |map: Map| map.load(buffer, ToDevice).ok();
                let loaded = Vec::from_iter(maps.into_iter().filter_map(load));
                let addresses = || loaded.iter().map(|it| it.segments()[0].addr.0);
                let span = addresses().max().unwrap() - addresses().min().unwrap();
                let pool = root.bus().counters().pool_pages * 4;
                (loaded.len(), pool, span.div_ceil(1 << 20))
            });
            println!("{name}\t{bits}\t{loaded}\t{pool}\t{translated}\t{span}");
        }
    }
}

/// How many loads are refused that would fit by the count of free pages.
pub(crate) fn pressure() {
    println!("Most in use, %\tRefused of 1,024 pages, %\tRefused of 4,096 pages, %");
    for percent in (40..=100).step_by(10) {
        let [small, large] = [1024, 4096].map(|pool| percent_refused(pool, pool * percent / 100));
        println!("{percent}\t{small:.2}\t{large:.2}");
    }
}

/// Loads of 1 to 64 pages end in random order, and use at most `most` of the pool's pages.
fn percent_refused(pool: usize, most: usize) -> f64 {
    const LOADS: u32 = 20_000;
    let (root, mut ram) = root(ABOVE_4G, |bus| bus.bounce_pages(pool));
    let tag = tags::disk(&root).address_bits(32).build().unwrap();
    let memory: &'static [u8] = ram.take(64 * PAGE);
    let (mut idle, mut running) = (maps(&tag, 512), Vec::<Transfer<&[u8], _>>::new());
    assert_eq!(root.bus().counters().pool_pages, pool);
    let (mut dice, mut used, mut refused) = (Dice(4), 0, 0);
    for _ in 0..LOADS {
        let (pages, mut was_refused) = (1 + dice.below(64), false);
        loop {
            if used + pages <= most {
                match idle.pop().unwrap().load(&memory[..pages * PAGE], ToDevice) {
                    Ok(transfer) => break running.push(transfer),
                    Err(rejected) => idle.push(rejected.value.0),
                }
                was_refused = true;
            }
            let (map, buffer) = running.swap_remove(dice.below(running.len())).finish();
            used -= buffer.len() / PAGE;
            idle.push(map);
        }
        used += pages;
        refused += u32::from(was_refused);
    }
    100.0 * f64::from(refused) / f64::from(LOADS)
}
