//! The workloads whose instructions are counted. Each returns the seconds that its cycles took.

use std::{
    collections::VecDeque,
    hint::black_box,
    pin::Pin,
    task::{Context, Poll, Waker},
    time::Instant,
};

use busdma::{
    Buffer, DirectionFor, DmaBuffer, Fill, FromDevice, Loading, Map, ObjectPool, Tag, TagBuilder,
    ToDevice, Transfer,
};
use busdma_bench::{
    drivers::{
        SIZES, cached, clusters, disk_tag, nic_tag, packets, requests, roomy, root, rx_tag,
        translated, tx_tag,
    },
    machine::{
        PAGE,
        Placement::{Above4G, Below4G},
    },
    ring::Ring,
    timing::seconds,
};
use busdma_ring::ReceiveRing;

fn turn<B: Buffer, D: DirectionFor<B>, const SHORT: bool>(
    tag: TagBuilder,
    depth: usize,
    buffers: Vec<B>,
    direction: D,
    n: usize,
) -> f64 {
    let tag = tag.build().unwrap();
    let mut ring = black_box(Ring::<B, D, SHORT>::fill(&tag, depth, buffers, direction));
    black_box(ring.turn(4 * depth));
    seconds(|| _ = black_box(ring.turn(n)))
}

fn ring<B: Buffer, D: DirectionFor<B>>(
    tag: TagBuilder,
    depth: usize,
    buffers: Vec<B>,
    direction: D,
    n: usize,
) -> f64 {
    turn::<B, D, false>(tag, depth, buffers, direction, n)
}

/// Each cycle looks at the packet in the next slot, and reads the address for the slot's descriptor.
#[inline(never)]
fn recycle(ring: &mut ReceiveRing<&'static mut [u8]>, n: usize) -> u64 {
    let (len, mut sum) = (black_box(SIZES[2]), 0_u64);
    for _ in 0..n {
        let slot = ring.next_slot();
        let first = ring.recycle(len, |packet| packet[0]);
        sum = sum.wrapping_add(ring.segments(slot)[0].addr.0 + u64::from(first));
    }
    sum
}

fn repeat<T>(n: usize, mut make: impl FnMut() -> T) -> f64 {
    seconds(|| (0..n).for_each(|_| drop(black_box(make()))))
}

/// 64 maps share 16 pages, so every load waits.
fn deferred(n: usize) -> f64 {
    let (root, mut ram) = root(Above4G, |bus| bus.bounce_pages(16));
    let tag = nic_tag(&root).build().unwrap();
    let mut context = Context::from_waker(Waker::noop());
    let begin = |_| {
        Map::new(&tag)
            .unwrap()
            .load_or_wait(ram.take(2048), ToDevice)
    };
    let mut waiting: VecDeque<_> = (0..64).map(begin).collect();
    let mut first_of =
        |waiting: &mut VecDeque<Loading<_, _>>| match Pin::new(&mut waiting.pop_front().unwrap())
            .poll(&mut context)
        {
            Poll::Ready(Ok(transfer)) => transfer,
            _ => panic!("the first waiter was not served"),
        };
    let mut running: VecDeque<Transfer<_, _>> = (0..16).map(|_| first_of(&mut waiting)).collect();
    let start = Instant::now();
    for _ in 0..n {
        let (map, buffer) = running.pop_front().unwrap().finish();
        let transfer = first_of(&mut waiting);
        black_box(transfer.segments()[0].addr);
        running.push_back(transfer);
        waiting.push_back(map.load_or_wait(buffer, ToDevice));
    }
    let time = start.elapsed().as_secs_f64();
    assert!(tag.bus().counters().deferred_loads >= n as u64);
    time
}

pub(crate) fn run(name: &str, n: usize) -> Option<f64> {
    let (root, mut ram) = match name {
        "R9" => return Some(deferred(n)),
        "R3" | "R3short" | "R4" | "R6" | "R6r" | "R6rwhole" => root(Above4G, roomy),
        "R6default" => root(Above4G, |bus| bus),
        "R7rx" | "R7tx" => root(Below4G, cached),
        "R8rx" | "R8st" => root(Above4G, translated),
        _ => root(Below4G, roomy),
    };
    let (root, ram) = (&root, &mut ram);
    let (narrow_tx, narrow_disk) = (
        tx_tag(root).address_bits(32),
        disk_tag(root).address_bits(32),
    );
    Some(match name {
        "R1" | "R7rx" | "R8rx" => ring(rx_tag(root), 256, clusters(ram, 0), FromDevice, n),
        "R3" => ring(nic_tag(root), 256, clusters(ram, 0), FromDevice, n),
        "R3short" => turn::<_, _, true>(nic_tag(root), 256, clusters(ram, 0), Fill, n),
        "R2" | "R7tx" => ring(tx_tag(root), 256, packets(ram), ToDevice, n),
        "R4" => ring(narrow_tx, 256, packets(ram), ToDevice, n),
        "R5" | "R8st" => ring(disk_tag(root), 64, requests(ram, 64), ToDevice, n),
        "R6" | "R6default" => ring(narrow_disk, 64, requests(ram, 64), ToDevice, n),
        "R6r" => ring(narrow_disk, 64, requests(ram, 64), FromDevice, n),
        "R6rwhole" => ring(narrow_disk, 64, requests(ram, 64), Fill, n),
        "recycle" => {
            let (tag, mut buffers) = (rx_tag(root).build().unwrap(), clusters(ram, 0));
            let mut ring = black_box(ReceiveRing::new(&tag, 256, || buffers.pop()).unwrap());
            seconds(|| _ = black_box(recycle(&mut ring, n)))
        }
        "R10tag" => repeat(n, || nic_tag(root).build().unwrap()),
        "R10map" => {
            let tag = narrow_tx.build().unwrap();
            let _others: Vec<_> = (0..512).map(|_| Map::new(&tag).unwrap()).collect();
            repeat(n, || Map::new(&tag).unwrap())
        }
        "R10mem" => {
            let tag = Tag::builder(root).address_bits(32).alignment(4096);
            let tag = tag.max_size(4096).max_segments(1).build().unwrap();
            repeat(n, || DmaBuffer::new(&tag, 4096).unwrap())
        }
        "R10obj" | "R10objfull" => {
            let tag = Tag::builder(root).build().unwrap();
            let pool = ObjectPool::<u64>::new(&tag, 64, 4096).unwrap();
            let taken = if name == "R10obj" { 0 } else { 4000 };
            let _out: Vec<_> = (0..taken).map(|_| pool.take()).collect();
            repeat(n, || black_box(&pool).take().unwrap().address())
        }
        "memcpy" => {
            let (source, target) = (ram.take(PAGE), ram.take(PAGE));
            repeat(n, || {
                black_box(&mut *target).copy_from_slice(black_box(source))
            })
        }
        _ => return None,
    })
}
