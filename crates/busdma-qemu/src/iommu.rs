//! QEMU's emulated Intel IOMMU, which leads any machine's bus addresses to QEMU's RAM, and
//! tells the checker of each access.
//!
//! All devices share one four-level page table.

use std::{
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{
            AtomicU64,
            Ordering::{Relaxed, Release},
        },
    },
};

use busdma::{BusAddr, Direction};
use busdma_sim::external::{FRAME, Gateway, Sighting};
use parking_lot::Mutex;

use crate::{process::Process, ram::OwnMemory, trace::Trace};

pub(crate) const DEVICE: &str = "intel-iommu,aw-bits=48,intremap=off";

const GLOBAL_COMMAND: u64 = 0xfed9_0018;
const SET_ROOT_TABLE: u32 = 1 << 30;
const TRANSLATE: u32 = 1 << 31;
const ROOT_TABLE: u64 = 0xfed9_0020;
const INVALIDATE: u64 = 0xfed9_00f8;
const ALL_TRANSLATIONS: u64 = 1 << 63 | 1 << 60;

const PRESENT: u64 = 1;
const FIRST_DOMAIN_WITH_FOUR_LEVELS: u64 = 1 << 8 | 2;
const READ: u64 = 1;
const WRITE: u64 = 2;

pub(crate) struct Iommu {
    /// The machine keeps its gateway, but only devices keep QEMU running.
    process: Weak<Process>,
    memory: Arc<OwnMemory>,
    /// The top table's address, locked while the tables change.
    top: Mutex<u64>,
    pub(crate) trace: Option<Arc<Mutex<Trace>>>,
    /// Whether some device may do DMA that does not pass through here.
    is_bypassed: bool,
}

impl Iommu {
    /// Turns it on, with nothing mapped.
    pub(crate) fn start(
        process: &Arc<Process>,
        memory: Arc<OwnMemory>,
        mut trace: Option<Trace>,
        is_bypassed: bool,
    ) -> Self {
        let [buses, functions, top] = [(); 3].map(|()| memory.allocate_at_start(FRAME));
        for entry in (0..FRAME).step_by(16) {
            memory
                .word(buses + entry)
                .store(functions | PRESENT, Relaxed);
            memory.word(functions + entry).store(top | PRESENT, Relaxed);
            (memory.word(functions + entry + 8)).store(FIRST_DOMAIN_WITH_FOUR_LEVELS, Relaxed);
        }
        process.ask(&[
            &format!("writeq {ROOT_TABLE:#x} {buses:#x}"),
            &format!("writel {GLOBAL_COMMAND:#x} {SET_ROOT_TABLE:#x}"),
            &format!("writel {GLOBAL_COMMAND:#x} {TRANSLATE:#x}"),
        ]);
        if trace.take_if(|it| !it.confirm()).is_some() && process.health().is_ok() {
            eprintln!(
                "busdma: this QEMU was built without its trace log, so the checker sees only its writes"
            );
        }
        Self {
            trace: trace.map(|trace| Arc::new(Mutex::new(trace))),
            is_bypassed,
            process: Arc::downgrade(process),
            memory,
            top: Mutex::new(top),
        }
    }

    /// Lets devices reach something that is not the machine's memory, and keeps that from the checker.
    pub(crate) fn open_unwatched(&self, bus: Range<u64>, first_frame: u64) {
        let start = bus.start - bus.start % FRAME;
        for page in (start..bus.end).step_by(FRAME as usize) {
            self.set(
                page,
                (first_frame - first_frame % FRAME + (page - start)) | READ | WRITE,
            );
        }
        self.trace
            .iter()
            .for_each(|it| it.lock().ignored.push(bus.clone()));
    }

    /// The entry for `page`, after making the tables above it. `None` if there is no room for them.
    fn entry(&self, top: u64, page: u64) -> Option<&AtomicU64> {
        let slot = |table: u64, shift: u32| self.memory.word(table + (page >> shift) % 512 * 8);
        let mut table = top;
        for shift in [39, 30, 21] {
            let entry = slot(table, shift);
            if entry.load(Relaxed) == 0 {
                entry.store(self.memory.allocate(FRAME)? | READ | WRITE, Release);
            }
            table = entry.load(Relaxed) & !(FRAME - 1);
        }
        Some(slot(table, 12))
    }

    fn set(&self, page: u64, value: u64) {
        let top = self.top.lock();
        if let Some(entry) = self.entry(*top, page) {
            entry.store(value, Release);
        } else if let Some(process) = self.process.upgrade() {
            process.fail("has no room left for its IOMMU's tables");
        }
    }
}

impl Gateway for Iommu {
    fn open(&self, page: BusAddr, frame: u64, direction: Direction) {
        let read = if direction.device_reads() { READ } else { 0 };
        let write = if direction.device_writes() { WRITE } else { 0 };
        // QEMU caches only entries that are present, so a new one needs no invalidation.
        self.set(page.0, frame | read | write);
    }

    fn close(&self, pages: Range<BusAddr>) {
        for page in (pages.start.0..pages.end.0).step_by(FRAME as usize) {
            self.set(page, 0);
        }
        if let Some(process) = self.process.upgrade() {
            process.ask(&[&format!("writeq {INVALIDATE:#x} {ALL_TRANSLATIONS:#x}")]);
        }
    }

    fn sightings(&self) -> Vec<Sighting> {
        self.trace
            .as_ref()
            .map(|it| it.lock().take())
            .unwrap_or_default()
    }

    fn sees_all(&self) -> bool {
        self.trace.is_some() && !self.is_bypassed
    }
}
