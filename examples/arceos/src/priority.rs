//! Two threads of different priority on one CPU, both in the adapters all the time.
//!
//! If a lock there let its holder be preempted, the urgent thread would spin on it for ever.

use alloc::vec;
use core::{
    ptr::NonNull,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use ax_runtime::{
    hal,
    task::{
        sched::{CpuId, CpuSet, RtPriority, SchedulePolicy},
        thread::current::sleep,
    },
};
use busdma_adapters::virtio::TagHal;
use dma_api::{DmaCoherency, DmaDirection};
use virtio_drivers::{BufferDirection, Hal};

use crate::{DMA, Result, Virtio, cost::device};

const TURNS: usize = 300;

static URGENT_TURNS: AtomicUsize = AtomicUsize::new(0);
static OTHER_TURNS: AtomicUsize = AtomicUsize::new(0);

pub fn contend() -> Result {
    let spawn = |priority, turns: &'static AtomicUsize, pause: Option<Duration>| -> Result<_> {
        let mut cpus = CpuSet::empty(hal::cpu_num());
        cpus.insert(CpuId::new(1));
        let policy = SchedulePolicy::fifo(RtPriority::new(priority)?);
        let builder = ax_runtime::thread::builder("contender".into());
        Ok(builder.affinity(cpus).policy(policy).spawn(move || {
            let mut buffer = vec![0; 4096];
            while URGENT_TURNS.load(Relaxed) < TURNS {
                use_both_adapters(&mut buffer);
                turns.fetch_add(1, Relaxed);
                pause.into_iter().for_each(sleep);
            }
        })?)
    };
    let urgent = spawn(50, &URGENT_TURNS, Some(Duration::from_millis(1)))?;
    let other = spawn(1, &OTHER_TURNS, None)?;
    urgent.join().and(other.join())?;
    println!("turns at high priority: {}", URGENT_TURNS.load(Relaxed));
    println!("turns at low priority: {}", OTHER_TURNS.load(Relaxed));
    Ok(())
}

fn use_both_adapters(buffer: &mut [u8]) {
    let dma = device(&DMA, DmaCoherency::NonCoherent);
    let map = dma.map_streaming_slice_for_device(buffer, 1, DmaDirection::ToDevice);
    drop(map.expect("there is memory to bounce a page"));
    let buffer = NonNull::from(buffer);
    // SAFETY: the buffer is borrowed until it is unshared, and no device hears of it.
    unsafe {
        let address = TagHal::<Virtio>::share(buffer, BufferDirection::Both);
        TagHal::<Virtio>::unshare(address, buffer, BufferDirection::Both);
    }
}
