//! The NVMe driver with several queues, by MSI-X.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use busdma_nvme::{Nvme, Options, Pending};
use busdma_sim::Spec;

use crate::with_disk;

const CHUNK: usize = 32 << 10;

/// `wait` would take the completion itself. This leaves that to the queue's interrupt.
fn by_interrupt(pending: Pending<'_, Vec<u8>>) -> Vec<u8> {
    let start = Instant::now();
    while !pending.is_done() {
        assert!(start.elapsed().as_secs() < 60, "no interrupt came");
        thread::sleep(Duration::from_micros(200));
    }
    pending.wait().unwrap()
}

#[test]
#[ignore = "needs QEMU"]
fn two_queues_move_data_on_two_threads_each_by_its_own_vector() {
    let data = Vec::from_iter((0..16 * CHUNK).map(|i| (i % 251) as u8));
    for spec in Spec::all() {
        let image = tempfile::NamedTempFile::new().unwrap();
        let (machine, device) = with_disk(&spec.to_string(), image.path(), "");
        let disk = Nvme::attach(device, machine.kernel(), Options::new().queues(2)).unwrap();
        assert_eq!(disk.queues().len(), 2);
        thread::scope(|scope| {
            for (turn, queue) in disk.queues().iter().enumerate() {
                let chunks = (0..).step_by(CHUNK / 512).zip(data.chunks(CHUNK));
                scope.spawn(move || {
                    for (block, chunk) in chunks.skip(turn).step_by(2) {
                        by_interrupt(queue.write(block, chunk.to_vec()));
                        assert!(by_interrupt(queue.read(block, vec![0; CHUNK])) == chunk);
                    }
                });
            }
        });
        disk.shut_down().unwrap();
        assert!(fs::read(image).unwrap().starts_with(&data), "{spec}");
    }
}
