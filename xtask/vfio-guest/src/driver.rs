//! The NVMe driver, over VFIO.

use std::{
    fs,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use busdma::BusAddr;
use busdma_device::InterruptKind;
use busdma_nvme::{Nvme, Options, Pending};
use busdma_vfio::OpenOptions;
use kthread::Kernel;

use crate::machine::{self, DISK, MIB};

const BLOCK: usize = 512;
const CHUNK: usize = 32 << 10;

/// `wait` would take the completion itself, and so hide an interrupt that never came.
fn by_interrupt(pending: Pending<'_, Vec<u8>>) -> Vec<u8> {
    let start = Instant::now();
    while !pending.is_done() {
        assert!(start.elapsed().as_secs() < 60, "no interrupt came");
        thread::sleep(Duration::from_micros(200));
    }
    pending.wait().unwrap()
}

fn write_and_read_back(kind: InterruptKind, interrupt: &str, offset: usize) {
    machine::bind(DISK, "vfio-pci");
    let device = OpenOptions::new()
        .interrupt(kind)
        .open(DISK.parse().unwrap())
        .unwrap();
    let disk = Nvme::attach(Arc::new(device), Kernel::global(), Options::new()).unwrap();
    let file = machine::file();
    for (at, chunk) in (offset..).step_by(CHUNK).zip(file.chunks(CHUNK)) {
        by_interrupt(disk.write((at / BLOCK) as u64, chunk.to_vec()));
    }
    assert_ne!(machine::figure("/proc/interrupts", interrupt), 0);
    let read = disk
        .read((offset / BLOCK) as u64, vec![0; file.len()])
        .wait()
        .unwrap();
    assert!(read == file);
    disk.shut_down().unwrap();
}

pub(crate) fn the_driver_runs_by_msi_x() {
    write_and_read_back(InterruptKind::Message, "vfio-msix", 4 * MIB);
}

pub(crate) fn the_driver_runs_by_intx() {
    write_and_read_back(InterruptKind::Line, "vfio-intx", 8 * MIB);
}

pub(crate) fn two_queues_move_data_on_two_threads() {
    let options = Options::new().queues(2);
    let disk = Nvme::attach(machine::open(DISK), Kernel::global(), options).unwrap();
    assert_eq!(disk.queues().len(), 2);
    let file = machine::file();
    thread::scope(|scope| {
        for (turn, queue) in disk.queues().iter().enumerate() {
            let chunks = (12 * MIB..).step_by(CHUNK).zip(file.chunks(CHUNK));
            scope.spawn(move || {
                for (at, chunk) in chunks.skip(turn).step_by(2) {
                    let block = (at / BLOCK) as u64;
                    by_interrupt(queue.write(block, chunk.to_vec()));
                    assert!(by_interrupt(queue.read(block, vec![0; CHUNK])) == chunk);
                }
            });
        }
    });
    for vector in ["vfio-msix[0]", "vfio-msix[1]"] {
        assert_ne!(machine::figure("/proc/interrupts", vector), 0);
    }
    disk.shut_down().unwrap();
}

/// Unmaps a page without busdma's knowledge, as a driver that kept a stale address would find it.
fn unmap_page(at: BusAddr) {
    const VFIO_IOMMU_UNMAP_DMA: libc::Ioctl = libc::_IO(b';' as u32, 114);
    let is_container = |number: &i32| {
        fs::read_link(format!("/proc/self/fd/{number}")).is_ok_and(|it| it.ends_with("vfio/vfio"))
    };
    let container = (0..64).find(is_container).unwrap();
    let mut request = [24, at.0, 4096];
    // SAFETY: on a little-endian machine, that is a `vfio_iommu_type1_dma_unmap`.
    let result = unsafe { libc::ioctl(container, VFIO_IOMMU_UNMAP_DMA, &mut request) };
    assert_eq!(result, 0);
}

pub(crate) fn the_driver_survives_a_dma_that_the_iommu_stops() {
    let device = machine::open(DISK);
    let disk = Nvme::attach(device.clone(), Kernel::global(), Options::new()).unwrap();
    let block = (4 * MIB / BLOCK) as u64;
    let stale = device.register(4096).unwrap();
    unmap_page(stale.bus_address());
    // A controller need not notice that its write was dropped.
    let stale = disk
        .read(block, stale)
        .wait()
        .unwrap_or_else(|failed| failed.buffer.unwrap());
    assert_eq!(*stale, [0; 4096]);
    let read = disk
        .read(block, device.register(4096).unwrap())
        .wait()
        .unwrap();
    assert_eq!(*read, machine::file()[..4096]);
    disk.shut_down().unwrap();
}
