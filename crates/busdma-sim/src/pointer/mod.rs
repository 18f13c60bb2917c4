//! A pointer to registers that are not memory: its accesses trap, and are made on the driver's behalf.

#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod trap;

use std::{ptr::NonNull, sync::Arc};

use busdma_device::{DeviceError, Registers, Width};

/// The same registers, with a [`pointer`](Registers::pointer) to them where the host allows it.
pub fn with_pointer(registers: Arc<dyn Registers>) -> Arc<dyn Registers> {
    Arc::new(WithPointer {
        registers,
        #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
        trap: Default::default(),
    })
}

struct WithPointer {
    registers: Arc<dyn Registers>,
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    trap: std::sync::OnceLock<Result<trap::Trap, DeviceError>>,
}

impl Registers for WithPointer {
    fn size(&self) -> usize {
        self.registers.size()
    }

    fn read(&self, offset: usize, width: Width) -> u64 {
        self.registers.read(offset, width)
    }

    unsafe fn write(&self, offset: usize, width: Width, value: u64) {
        // SAFETY: any DMA that the write starts stays in loaded memory, as this function requires.
        unsafe { self.registers.write(offset, width, value) }
    }

    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    fn pointer(&self) -> Result<NonNull<u8>, DeviceError> {
        let trap = self.trap.get_or_init(|| {
            trap::Trap::new(self.registers.clone()).map_err(|error| {
                DeviceError::Failed(format!("cannot map a device's registers: {error}"))
            })
        });
        trap.as_ref().map(trap::Trap::start).map_err(Clone::clone)
    }

    #[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
    fn pointer(&self) -> Result<NonNull<u8>, DeviceError> {
        Err(DeviceError::Unsupported(
            "pointer to its registers, except on x86-64 Linux",
        ))
    }
}
