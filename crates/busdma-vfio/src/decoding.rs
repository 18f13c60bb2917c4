//! Keeping register accesses from raising `SIGBUS`, which the kernel does for a mapped BAR while the
//! device does not decode memory: when its command register says so, or it is powered down.

use std::{
    io,
    ptr::NonNull,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use busdma_device::{DeviceError, Mmio, Registers, Width};
use parking_lot::Mutex;

use crate::{pages::Pages, region::Region};

pub(crate) const COMMAND: usize = 4;
const MEMORY_SPACE: u8 = 0b10;
/// The low bits of the power management register, when the device is off.
const D3: u8 = 0b11;

/// Configuration space, which follows the writes that stop and start decoding.
///
/// Before such a write stops it, `epoch` becomes odd and plain memory takes the place of each mapped BAR.
/// So an access takes no lock: one that loses the race meets that memory, and finds `epoch` changed.
#[derive(Debug)]
pub(crate) struct Configuration {
    space: Region,
    /// Where the power management register is, if there is one.
    pub(crate) power: OnceLock<usize>,
    epoch: AtomicUsize,
    bars: Mutex<Vec<Weak<MappedBar>>>,
}

#[derive(Debug)]
pub(crate) struct MappedBar {
    registers: Mmio,
    pages: Pages,
    region: Region,
    configuration: Arc<Configuration>,
}

impl Configuration {
    pub(crate) fn new(space: Region) -> Self {
        Self {
            space,
            power: OnceLock::new(),
            epoch: AtomicUsize::new(0),
            bars: Mutex::default(),
        }
    }

    /// The BAR's registers, mapped if the kernel allows that.
    pub(crate) fn open_bar(self: &Arc<Self>, region: Region) -> Arc<dyn Registers> {
        let mut bars = self.bars.lock();
        let Some(pages) = region.map() else {
            return Arc::new(region);
        };
        let bar = Arc::new(MappedBar {
            // SAFETY: the pages are the registers or stand in for them, and are kept beside the `Mmio`.
            registers: unsafe { Mmio::new(pages.start(), region.size()) },
            pages,
            region,
            configuration: self.clone(),
        });
        bars.retain(|bar| bar.strong_count() != 0);
        bars.push(Arc::downgrade(&bar));
        bar
    }

    /// The epoch, if the device decodes.
    fn decoding_since(&self) -> Option<usize> {
        Some(self.epoch.load(SeqCst)).filter(|epoch| epoch.is_multiple_of(2))
    }

    /// Whether these bytes of configuration space keep the device from decoding.
    fn stops_decoding(&self, byte_at: impl Fn(usize) -> Option<u8>) -> bool {
        let power = self.power.get().and_then(|&at| byte_at(at));
        byte_at(COMMAND).is_some_and(|it| it & MEMORY_SPACE == 0)
            || power.is_some_and(|it| it & D3 == D3)
    }
}

impl Registers for Configuration {
    fn size(&self) -> usize {
        self.space.size()
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        self.space.read(offset, width)
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        let bars = self.bars.lock();
        let for_all_bars = |change: fn(&MappedBar) -> io::Result<()>| {
            let outcomes = bars.iter().filter_map(Weak::upgrade).map(|it| change(&it));
            outcomes.fold(Ok(()), Result::and)
        };
        let written = |at: usize| {
            let bytes = &value.to_le_bytes()[..width.bytes()];
            bytes.get(at.checked_sub(offset)?).copied()
        };
        if self.decoding_since().is_some() && self.stops_decoding(written) {
            self.epoch.fetch_add(1, SeqCst);
            // If it fails, only an access that is already under way can still fault.
            _ = for_all_bars(|bar| bar.pages.replace(None));
        }
        // SAFETY: any DMA that the write starts stays in loaded memory, as this function requires.
        unsafe { self.space.write(offset, width, value) };
        if self.decoding_since().is_none()
            && !self.stops_decoding(|at| Some(self.space.read8(at)))
            && for_all_bars(|bar| bar.pages.replace(Some(bar.region.place()))).is_ok()
        {
            self.epoch.fetch_add(1, SeqCst);
        }
    }
}

impl Registers for MappedBar {
    fn size(&self) -> usize {
        self.registers.size()
    }

    fn pointer(&self) -> Result<NonNull<u8>, DeviceError> {
        self.registers.pointer()
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        let Some(epoch) = self.configuration.decoding_since() else {
            return self.region.read(offset, width);
        };
        let value = self.registers.read(offset, width);
        match self.configuration.decoding_since() == Some(epoch) {
            true => value,
            false => width.all_ones(),
        }
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        // SAFETY: either path makes the caller's write, whose DMA stays in loaded memory, as required.
        unsafe {
            match self.configuration.decoding_since() {
                Some(_) => self.registers.write(offset, width, value),
                None => self.region.write(offset, width, value),
            }
        }
    }
}
