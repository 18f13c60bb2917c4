//! The disks that ArceOS finds on PCI, each as a `busdma_device::Device`.

use alloc::{format, sync::Arc, vec::Vec};
use core::ptr::NonNull;

use ax_driver::probe::{
    OnProbeError,
    pci::{Endpoint, PciInfo, ProbePci},
};
use ax_runtime::task::sync::{Mutex, RawSpinLock};
use axklib::irq::{self, IrqHandle, IrqReturn};
use busdma::Tag;
use busdma_device::{
    Device, DeviceError, InterruptHandler, InterruptKind, Mmio, Ownership, Registers, Width,
};

const COMMAND: u16 = 0x04;
const MEMORY_AND_BUS_MASTER: u32 = 0b110;
const MASS_STORAGE: u8 = 1;

static FOUND: RawSpinLock<Vec<(PciInfo, Endpoint)>> = RawSpinLock::new(Vec::new());

ax_driver::model_register!(
    name: "disks on busdma",
    level: ProbeLevel::PostKernel,
    priority: ProbePriority::DEFAULT,
    probe_kinds: &[ProbeKind::Pci { on_probe: probe }],
);

fn probe(mut probe: ProbePci<'_>) -> Result<(), OnProbeError> {
    if probe.endpoint().revision_and_class().base_class != MASS_STORAGE {
        return Err(OnProbeError::NotMatch);
    }
    probe.endpoint().write(COMMAND, MEMORY_AND_BUS_MASTER);
    FOUND.lock().push((probe.info(), probe.take_endpoint()));
    Ok(())
}

pub struct Function {
    pub info: PciInfo,
    pub space: Arc<Configuration>,
    tag: Tag,
    ownership: Ownership,
    irq: Mutex<Option<IrqHandle>>,
}

impl Function {
    /// The disk in `slot`, once.
    ///
    /// # Safety
    ///
    /// `tag` describes the PCI bus.
    pub unsafe fn take(slot: u8, tag: &Tag) -> crate::Result<Arc<Self>> {
        let in_slot = |it: &mut (PciInfo, _)| it.0.address.device() == slot;
        let found = FOUND.lock().extract_if(.., in_slot).next();
        let (info, endpoint) = found.ok_or_else(|| format!("slot {slot} has no disk"))?;
        Ok(Arc::new(Self {
            info,
            space: Arc::new(Configuration(endpoint)),
            tag: tag.clone(),
            ownership: Ownership::new(),
            irq: Mutex::new(None),
        }))
    }
}

fn failed(cause: impl core::fmt::Debug) -> DeviceError {
    DeviceError::Failed(format!("{cause:?}"))
}

// SAFETY: the registers are this function's, and `take` was promised the tag.
unsafe impl Device for Function {
    fn dma_tag(&self) -> &Tag {
        &self.tag
    }

    fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    fn registers(&self, bar: u8) -> Result<Arc<dyn Registers>, DeviceError> {
        let range = self.space.0.bar_mmio(bar).filter(|it| !it.is_empty());
        let range = range.ok_or(DeviceError::NoRegisters(bar))?;
        let start = axklib::mem::iomap(range.start.into(), range.len()).map_err(failed)?;
        let start = NonNull::new(start.as_mut_ptr()).ok_or(DeviceError::NoRegisters(bar))?;
        // SAFETY: the BAR is now mapped there, for good.
        Ok(Arc::new(unsafe { Mmio::new(start, range.len()) }))
    }

    fn configuration(&self) -> Result<Arc<dyn Registers>, DeviceError> {
        Ok(self.space.clone())
    }

    fn attach_interrupt(&self, handler: InterruptHandler) -> Result<InterruptKind, DeviceError> {
        self.detach_interrupt();
        let binding = ax_driver::pci::resolve_intx_binding(self.info).map_err(failed)?;
        let binding = binding.ok_or(DeviceError::Unsupported("interrupt"))?;
        let line = ax_runtime::irq::resolve_binding_irq(binding).map_err(failed)?;
        let handle = irq::request_shared(line, move |_| match crate::count_interrupt(handler()) {
            true => IrqReturn::Handled,
            false => IrqReturn::Unhandled,
        });
        *self.irq.lock() = Some(handle.map_err(failed)?);
        Ok(InterruptKind::Line)
    }

    fn detach_interrupt(&self) {
        if let Some(handle) = self.irq.lock().take() {
            irq::free(handle).expect("the handle is live");
        }
    }
}

/// ArceOS reaches configuration space by whole words.
pub struct Configuration(pub Endpoint);

// SAFETY: each access is one load or store in the ECAM window, which any CPU may make at any time.
unsafe impl Sync for Configuration {}

impl Registers for Configuration {
    fn size(&self) -> usize {
        4096
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        if width == Width::U64 || !width.fits(offset, self.size()) {
            return width.all_ones();
        }
        u64::from(self.0.read(offset as u16 & !3) >> (offset % 4 * 8)) & width.all_ones()
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        assert_eq!(width, Width::U32, "these drivers write only whole words");
        if width.fits(offset, self.size()) {
            self.0.write(offset as u16, value as u32);
        }
    }
}
