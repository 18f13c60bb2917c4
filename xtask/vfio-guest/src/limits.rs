//! Each refusal of the kernel's, provoked.

use std::{fmt::Debug, fs, iter};

use busdma::{FromDevice, Map};
use busdma_device::Device;
use busdma_nvme::{Nvme, Options};
use busdma_vfio::Error;
use kthread::Kernel;

use crate::machine::{DISK, EDU, MIB, bind, figure, open, pinned_kib, try_open};

#[track_caller]
fn assert_advises(result: Result<impl Debug, Error>, advice: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(advice), "{message}");
}

/// Root is above both file modes and the memlock limit.
fn as_nobody<T>(action: impl FnOnce() -> T) -> T {
    // SAFETY: the call takes a number.
    let become_user = |user| assert_eq!(unsafe { libc::seteuid(user) }, 0);
    become_user(65_534);
    let result = action();
    become_user(0);
    result
}

pub(crate) fn a_device_with_another_driver_is_refused() {
    assert_advises(try_open(DISK), "bound to nvme, not to vfio-pci");
}

pub(crate) fn a_group_that_the_kernel_uses_is_refused() {
    bind("0000:00:06.0", "vfio-pci");
    assert_advises(try_open("00:06.0"), "vfio-pci: 0000:00:06.1 (nvme)");
    bind("0000:00:06.1", "vfio-pci");
    try_open("00:06.0").unwrap();
}

pub(crate) fn a_user_without_permission_is_refused() {
    bind(EDU, "vfio-pci");
    assert_advises(as_nobody(|| try_open(EDU)), "chown $USER /dev/vfio/");
}

pub(crate) fn a_second_opening_is_refused() {
    let _first = open(EDU);
    assert_advises(try_open(EDU), "is in use");
}

fn limit_locked_memory(bytes: usize) {
    let limit = libc::rlimit {
        rlim_cur: bytes as _,
        rlim_max: bytes as _,
    };
    // SAFETY: the call reads this structure.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_MEMLOCK, &limit) }, 0);
}

pub(crate) fn the_driver_keeps_within_the_usual_memlock_limit() {
    limit_locked_memory(8 * MIB);
    for queues in [1, 2] {
        let (device, options) = (open(DISK), Options::new().queues(queues));
        as_nobody(|| {
            let disk = Nvme::attach(device, Kernel::global(), options).unwrap();
            let slots = (disk.queues().iter()).flat_map(|it| iter::repeat_n(it, disk.depth()));
            let size = disk.identity().max_transfer;
            assert!(disk.depth() * size >= 8 * MIB);
            let start = || Vec::from_iter(slots.map(|it| it.read(0, vec![1_u8; size])));
            // In a batch, none can end before all have been loaded.
            for pending in disk.batch(start) {
                assert_eq!(pending.wait().unwrap()[size - 8..], [0; 8]);
            }
        });
    }
}

pub(crate) fn the_memlock_limit_is_named() {
    let device = open(EDU);
    limit_locked_memory(MIB);
    as_nobody(|| {
        assert_advises(device.register(4 * MIB), "ulimit -l");
        let load = Map::new(device.dma_tag())
            .unwrap()
            .load(vec![0_u8; 4 * MIB], FromDevice);
        assert_advises(
            load.map(drop).map_err(|it| it.error.into()),
            "(limit: 1048576)",
        );
        assert_eq!(pinned_kib(), 0);
        let _fits = device.register(MIB).unwrap();
        assert_eq!(pinned_kib(), 1024);
    });
}

pub(crate) fn the_mapping_limit_is_named() {
    let parameter = "/sys/module/vfio_iommu_type1/parameters/dma_entry_limit";
    let usual = fs::read(parameter).unwrap();
    fs::write(parameter, "2").unwrap();
    let device = open(EDU);
    fs::write(parameter, usual).unwrap();

    let first = device.register(4096).unwrap();
    let three_mappings = (vec![0_u8; MIB], (vec![0_u8; 64], vec![0_u8; MIB]));
    let load = Map::new(device.dma_tag())
        .unwrap()
        .load(three_mappings, FromDevice);
    assert_advises(
        load.map(drop).map_err(|it| it.error.into()),
        "dma_entry_limit (limit: 2)",
    );
    assert_eq!(pinned_kib(), 4);
    let _second = device.register(4096).unwrap();
    assert_advises(device.register(4096), "dma_entry_limit");
    drop(first);
    device.register(4096).unwrap();
}

pub(crate) fn registered_memory_uses_reserved_huge_pages_and_allows_a_fork() {
    fs::write("/proc/sys/vm/nr_hugepages", "2").unwrap();
    let device = open(EDU);
    let memory = device.register(4 * MIB).unwrap();
    assert_eq!(figure("/proc/meminfo", "HugePages_Free"), 0);
    assert_eq!(memory.bus_address().0 % (2 << 20), 0);
    // SAFETY: the child ends at once.
    unsafe {
        match libc::fork() {
            0 => libc::_exit(0),
            ..0 => panic!("fork: {}", std::io::Error::last_os_error()),
            child => assert_eq!(libc::waitpid(child, &mut 0, 0), child),
        }
    }
    // With none left, it makes do.
    device.register(4 * MIB).unwrap();
    drop(memory);
    assert_eq!(figure("/proc/meminfo", "HugePages_Free"), 2);
}

pub(crate) fn closing_the_device_unpins_memory_that_outlives_it() {
    let device = open(EDU);
    let mut memory = device.register(MIB).unwrap();
    drop(device);
    assert_eq!(pinned_kib(), 0);
    memory.fill(1);
    try_open(EDU).unwrap();
}

pub(crate) fn chunks_of_no_size_leave_the_memory_whole() {
    let chunks = open(EDU).register(5000).unwrap().into_chunks(0);
    assert_eq!(Vec::from_iter(chunks.map(|it| it.len())), [5000]);
}
