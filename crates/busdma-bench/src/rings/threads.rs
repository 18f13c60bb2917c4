//! Two threads, each with a ring of its own, on one tag and one pool.

use std::hint::black_box;

use busdma::{Buffer, TagBuilder, ToDevice};
use busdma_bench::{
    drivers::{disk_tag, packets, requests, roomy, root, tx_tag},
    machine::{PAGE, Placement::Above4G, Ram},
    ring::Ring,
    timing::scaling,
};

const DISK_DEPTH: usize = 64;

fn rings<B: Buffer + Send>(tag: TagBuilder, depth: usize, lists: [Vec<B>; 2]) -> f64 {
    let tag = tag.address_bits(32).build().unwrap();
    scaling(lists.map(|buffers| {
        let mut ring = Ring::<_, _>::fill(&tag, depth, buffers, ToDevice);
        move || _ = black_box(ring.turn(depth))
    }))
}

/// R6's copies and nothing else: page by page, into as much memory as its ring holds.
fn plain_copies(ram: &mut Ram) -> impl FnMut() + Send + use<> {
    let requests = requests(ram, 64);
    let targets = ram.take(requests[..DISK_DEPTH].iter().map(|it| it.len()).sum());
    let pages = requests.into_iter().flat_map(|it| <[u8]>::chunks(it, PAGE));
    let mut sources = pages.collect::<Vec<_>>().into_iter().cycle();
    move || {
        for (target, source) in targets.chunks_mut(PAGE).zip(&mut sources) {
            black_box(target).copy_from_slice(black_box(source));
        }
    }
}

pub(crate) fn run(name: &str) -> Option<f64> {
    let (root, mut ram) = root(Above4G, roomy);
    let ram = &mut ram;
    Some(match name {
        "R4" => rings(tx_tag(&root), 256, [packets(ram), packets(ram)]),
        "R6" => rings(
            disk_tag(&root),
            DISK_DEPTH,
            [requests(ram, 64), requests(ram, 64)],
        ),
        "memcpy" => scaling([plain_copies(ram), plain_copies(ram)]),
        _ => return None,
    })
}
