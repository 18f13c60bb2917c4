//! Reads by our driver, beside Linux's with direct I/O, on one controller at equal queue depth.

use std::{
    collections::VecDeque,
    fs::{self, File},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    ptr, thread,
    time::{Duration, Instant},
};

use busdma_nvme::{Nvme, Options};
use kthread::Kernel;

use crate::machine::{self, DISK, MIB};

/// Bytes in a read, and reads in flight.
const CASES: [(usize, usize); 4] = [(4 << 10, 1), (4 << 10, 16), (128 << 10, 1), (128 << 10, 16)];
const ROUNDS: usize = 3;
const PERIOD: Duration = Duration::from_millis(300);
/// Where the file is on the disk.
const START: usize = 4 * MIB;

/// Reads a second. `step` starts reads at the offsets that it takes, and says how many have ended.
fn rate(size: usize, mut step: impl FnMut(&mut dyn FnMut() -> usize) -> usize) -> f64 {
    let mut offsets = (START..START + MIB).step_by(size).cycle();
    let (start, mut reads) = (Instant::now(), 0);
    while start.elapsed() < PERIOD {
        reads += step(&mut || offsets.next().unwrap());
    }
    reads as f64 / start.elapsed().as_secs_f64()
}

fn ours() -> [f64; 4] {
    let (device, file) = (machine::open(DISK), machine::file());
    let disk = Nvme::attach(device.clone(), Kernel::global(), Options::new()).unwrap();
    CASES.map(|(size, depth)| {
        let mut idle: Vec<_> = device
            .register(size * depth)
            .unwrap()
            .into_chunks(size)
            .collect();
        let mut busy = VecDeque::new();
        let rate = rate(size, |next| {
            // Like Linux's side, this submits and reaps in batches.
            disk.batch(|| {
                for buffer in idle.drain(..) {
                    let offset = next();
                    busy.push_back((offset, disk.read(offset as u64 / 512, buffer)));
                }
            });
            while idle.is_empty() || busy.front().is_some_and(|(_, pending)| pending.is_done()) {
                let (offset, pending) = busy.pop_front().unwrap();
                let buffer = pending.wait().unwrap();
                assert_eq!(buffer[..8], file[offset - START..][..8]);
                idle.push(buffer);
            }
            idle.len()
        });
        busy.into_iter()
            .for_each(|(_, pending)| drop(pending.wait().unwrap()));
        rate
    })
}

#[derive(Clone)]
#[repr(align(4096))]
struct Page([u8; 4096]);

fn open_block_device() -> File {
    machine::bind(DISK, "nvme");
    let open = || {
        let controller = fs::read_dir(format!("/sys/bus/pci/devices/{DISK}/nvme"))
            .ok()?
            .next()?
            .ok()?;
        let path = format!("/dev/{}n1", controller.file_name().display());
        File::options()
            .read(true)
            .custom_flags(libc::O_DIRECT)
            .open(path)
            .ok()
    };
    let opened = (0..500).find_map(|_| {
        thread::sleep(Duration::from_millis(20));
        open()
    });
    opened.expect("Linux finds the disk")
}

/// Through the kernel's asynchronous I/O, submitting and reaping in batches.
fn linux() -> [f64; 4] {
    let (disk, file) = (open_block_device(), machine::file());
    CASES.map(|(size, depth)| {
        let mut memory = vec![Page([0; 4096]); size * depth / 4096];
        let base = memory.as_mut_ptr();
        let mut context = 0_usize;
        // SAFETY: the kernel writes only to `context`, `events` and `memory`, which outlives the
        // context. A buffer is read only between its event and its next submission.
        unsafe {
            assert_eq!(libc::syscall(libc::SYS_io_setup, depth, &mut context), 0);
            let mut requests = vec![std::mem::zeroed::<libc::iocb>(); depth];
            let (mut idle, mut batch): (Vec<_>, _) = ((0..depth).collect(), Vec::new());
            // An `io_event` is the request's data, its address, and two results.
            let mut events = vec![[0_usize; 4]; depth];
            let buffer = |slot: usize| base.add(slot * size / 4096);
            let rate = rate(size, |next| {
                batch.clear();
                for slot in idle.drain(..) {
                    let request = &mut *requests.as_mut_ptr().add(slot);
                    (request.aio_data, request.aio_fildes) = (slot as u64, disk.as_raw_fd() as u32);
                    (request.aio_buf, request.aio_nbytes) = (buffer(slot) as u64, size as u64);
                    request.aio_offset = next() as i64;
                    batch.push(ptr::from_mut(request));
                }
                let submitted =
                    libc::syscall(libc::SYS_io_submit, context, batch.len(), batch.as_ptr());
                assert_eq!(submitted as usize, batch.len());
                let ended = libc::syscall(
                    libc::SYS_io_getevents,
                    context,
                    1_usize,
                    depth,
                    events.as_mut_ptr(),
                    0_usize,
                );
                for &[slot, _, result, _] in &events[..ended as usize] {
                    let offset = requests[slot].aio_offset as usize;
                    assert_eq!(
                        (result, &(&*buffer(slot)).0[..8]),
                        (size, &file[offset - START..][..8])
                    );
                    idle.push(slot);
                }
                idle.len()
            });
            assert_eq!(libc::syscall(libc::SYS_io_destroy, context), 0);
            rate
        }
    })
}

pub(crate) fn both_drivers_read_the_same_disk() {
    let rounds = [(); ROUNDS].map(|()| [linux(), ours()]);
    println!("reads a second under emulation, the median of {ROUNDS} rounds:");
    for (case, (size, depth)) in CASES.into_iter().enumerate() {
        let [linux, ours] = [0, 1].map(|driver| {
            let mut rates = rounds.map(|round| round[driver][case]);
            rates.sort_by(f64::total_cmp);
            rates[ROUNDS / 2]
        });
        let (kib, ratio) = (size >> 10, ours / linux);
        println!(
            "{kib:5} KiB, depth {depth:2}: busdma {ours:6.0}, Linux {linux:6.0}, ratio {ratio:.2}"
        );
    }
}
