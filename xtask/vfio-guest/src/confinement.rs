//! What the IOMMU lets a device do.

use std::{sync::Arc, thread, time::Duration};

use busdma::{Buffer, BusAddr, FromDevice, Map, Tag, ToDevice};
use busdma_device::{Device, Registers};
use busdma_vfio::PciDevice;

use crate::machine::{self, EDU, MIB};

const LEN: usize = 64;

/// Copies between memory and a buffer inside the device.
struct Edu {
    registers: Arc<dyn Registers>,
    tag: Tag,
    _device: Arc<PciDevice>,
}

impl Edu {
    const BUFFER: u64 = 0x4_0000;

    /// The device's buffer starts full of sevens.
    fn open() -> Self {
        let device = machine::open(EDU);
        let tag = Tag::builder(device.dma_tag())
            .address_bits(28)
            .max_size(MIB)
            .max_segments(1);
        let mut sevens = device.register_within(LEN, 28).unwrap();
        let edu = Self {
            registers: device.registers(0).unwrap(),
            tag: tag.build().unwrap(),
            _device: device,
        };
        sevens.fill(7);
        edu.read(sevens.bus_address());
        edu
    }

    fn map(&self) -> Map {
        Map::new(&self.tag).unwrap()
    }

    fn read(&self, from: BusAddr) {
        self.copy([from.0, Self::BUFFER, LEN as u64, 0b01]);
    }

    fn write(&self, to: BusAddr) {
        self.copy([Self::BUFFER, to.0, LEN as u64, 0b11]);
    }

    /// The source, the destination, the count and the command.
    fn copy(&self, values: [u64; 4]) {
        for (offset, value) in (0x80..).step_by(8).zip(values) {
            // SAFETY: the address is loaded, or is one that the IOMMU is being shown to refuse.
            unsafe { self.registers.write64(offset, value) };
        }
        while self.registers.read64(0x98) & 1 != 0 {
            thread::sleep(Duration::from_millis(10));
        }
    }

    fn contents(&self) -> Vec<u8> {
        let transfer = self.map().load(vec![0_u8; LEN], FromDevice).unwrap();
        self.write(transfer.segments()[0].addr);
        transfer.finish().1
    }
}

pub(crate) fn a_write_to_an_unloaded_address_is_stopped() {
    let edu = Edu::open();
    let transfer = edu.map().load(vec![0_u8; LEN], FromDevice).unwrap();
    let address = transfer.segments()[0].addr;
    edu.write(address);
    let (_map, mut buffer) = transfer.finish();
    assert_eq!(buffer, [7; LEN]);
    buffer.fill(1);
    edu.write(address);
    assert_eq!(buffer, [1; LEN]);
}

pub(crate) fn a_write_to_a_to_device_mapping_is_stopped() {
    let edu = Edu::open();
    let transfer = edu.map().load(vec![1_u8; LEN], ToDevice).unwrap();
    edu.write(transfer.segments()[0].addr);
    edu.read(transfer.segments()[0].addr);
    assert_eq!(transfer.finish().1, [1; LEN]);
    assert_eq!(edu.contents(), [1; LEN]);
}

pub(crate) fn the_device_sees_writes_to_pages_that_were_untouched_when_loaded() {
    let edu = Edu::open();
    let (access, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    );
    // SAFETY: it is a new page of zeros, which is never unmapped.
    let fresh: &'static mut [u8; LEN] = unsafe {
        let page = libc::mmap(std::ptr::null_mut(), LEN, access, flags, -1, 0);
        assert_ne!(page, libc::MAP_FAILED);
        &mut *page.cast()
    };
    let mut mapped = edu.map().load(fresh, ToDevice).unwrap().pause();
    mapped.fill(3);
    let transfer = mapped.resume();
    edu.read(transfer.segments()[0].addr);
    transfer.finish();
    assert_eq!(edu.contents(), [3; LEN]);
}

/// Whether a child can load and unload `buffer` under a rule that kills it at an `ioctl`, a `futex` or
/// any other call but `read`, `write` and `exit`.
fn loads_under_strict_seccomp<B: Buffer>(mut map: Map, mut buffer: B) -> bool {
    let mut status = 0;
    // SAFETY: no other thread holds a lock, and the child ends without returning.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            assert_eq!(
                libc::prctl(
                    libc::PR_SET_SECCOMP,
                    libc::c_ulong::from(libc::SECCOMP_MODE_STRICT)
                ),
                0
            );
            for _ in 0..1000 {
                (map, buffer) = map.load(buffer, ToDevice).unwrap().finish();
            }
            libc::syscall(libc::SYS_exit, 0);
        }
        assert_eq!(libc::waitpid(child, &mut status, 0), child);
    }
    status == 0
}

pub(crate) fn loading_registered_memory_makes_no_system_call() {
    let device = machine::open(EDU);
    let tag = Tag::builder(device.dma_tag())
        .max_size(8192)
        .max_segments(3)
        .build()
        .unwrap();
    let chunk = device
        .register(MIB)
        .unwrap()
        .into_chunks(5000)
        .nth(3)
        .unwrap();
    assert!(loads_under_strict_seccomp(Map::new(&tag).unwrap(), chunk));
    assert!(!loads_under_strict_seccomp(
        Map::new(&tag).unwrap(),
        vec![1_u8; 5000]
    ));
}
