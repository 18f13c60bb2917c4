//! `<busdma/sim.h>`.

use std::{
    ffi::{CString, c_char, c_int},
    ptr, slice,
    sync::LazyLock,
};

use busdma::BusAddr;
use busdma_sim::{Dma, Fault, Kind, Machine};

use super::{Checker, checker, device::DeviceHandle, fatal, log};
use crate::{
    abi::{EINVAL, ENOMEM, Errno, Opaque, Text, status},
    threads::without_exit,
};

const EFAULT: Errno = Errno(14);

#[unsafe(no_mangle)]
pub(super) extern "C" fn busdma_sim_device() -> &'static DeviceHandle {
    static DEVICE: LazyLock<DeviceHandle> = LazyLock::new(|| {
        let machine = Machine::new(checker::spec());
        DeviceHandle::new(&machine.tag().clone(), Some(Checker::new(machine)))
            .unwrap_or_else(|_| fatal(format_args!("no memory for the simulated device")))
    });
    &DEVICE
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_physical(device: Option<&DeviceHandle>, byte: *const u8) -> u64 {
    let find = || {
        device?
            .checker?
            .with_machine(|machine| machine.physical_address(byte))?
    };
    find().map_or(0, u64::from)
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_contiguous(start: *const u8, len: usize) {
    for checker in checker::all() {
        checker.with_machine(|machine| machine.make_contiguous(start, len));
    }
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_forgive_leaks() {
    for checker in checker::all() {
        checker.with_machine(Machine::forgive_leaks);
    }
}

fn access(
    device: Option<&DeviceHandle>,
    (buffer, len): (*const u8, usize),
    site: Text,
    transfer: impl FnOnce(&Dma, &mut [u8]) -> Result<(), Fault>,
) -> c_int {
    status(|| {
        let checker = device.and_then(|device| device.checker).ok_or(EINVAL)?;
        let dma = checker.with_machine(Machine::dma).ok_or(EINVAL)?;
        if len == 0 || buffer.is_null() {
            return (len == 0).then_some(()).ok_or(EINVAL);
        }
        // C's buffer may itself be loaded, so the machine is given a copy.
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len).or(Err(ENOMEM))?;
        bytes.resize(len, 0);
        checker
            .blame(site, || transfer(&dma, &mut bytes))
            .or(Err(EFAULT))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sim_read_at(
    device: Option<&DeviceHandle>,
    address: BusAddr,
    to: *mut u8,
    len: usize,
    site: Text,
) -> c_int {
    access(device, (to, len), site, |dma, bytes| {
        dma.read(address, bytes)?;
        // SAFETY: the header asks for `len` bytes of room.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), to, len) };
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sim_write_at(
    device: Option<&DeviceHandle>,
    address: BusAddr,
    from: *const u8,
    len: usize,
    site: Text,
) -> c_int {
    access(device, (from, len), site, |dma, bytes| {
        // SAFETY: the header asks for `len` bytes.
        bytes.copy_from_slice(unsafe { slice::from_raw_parts(from, len) });
        dma.write(address, bytes)
    })
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_admit(may_sleep: c_int, site: Text) -> c_int {
    let admitted = checker::first().and_then(|checker| {
        let admit = |machine: &Machine| machine.admit_allocation(may_sleep != 0);
        checker.blame(site, || checker.with_machine(admit))
    });
    status(|| admitted.unwrap_or(true).then_some(()).ok_or(ENOMEM))
}

#[unsafe(no_mangle)]
extern "C" fn busdma_sim_report(kind: Text, message: Text, site: Text) -> c_int {
    status(|| {
        let kind = match kind.get() {
            Some("leak") => Kind::Leak,
            Some("use-after-destroy") => Kind::UseAfterDestroy,
            _ => return Err(EINVAL),
        };
        let message = message.get().ok_or(EINVAL)?;
        let reported = checker::first().and_then(|checker| {
            let report = |machine: &Machine| machine.report(kind, message, &[]);
            checker.blame(site, || checker.with_machine(report))
        });
        if reported.is_none() {
            let site = site.get().unwrap_or("an unknown line");
            log(format_args!("error[{kind}]: {message}\n  --> {site}"));
            checker::fail_at_exit();
        }
        Ok(())
    })
}

type Visit = unsafe extern "C" fn(Opaque, *const c_char, *const c_char, *const c_char);

#[unsafe(no_mangle)]
unsafe extern "C" fn busdma_sim_findings(visit: Option<Visit>, arg: Opaque) -> c_int {
    let findings = checker::take_findings();
    for finding in &findings {
        let Some(visit) = visit else {
            checker::print(finding);
            continue;
        };
        let texts = [
            finding.kind.to_string(),
            finding.location.clone(),
            finding.to_string(),
        ];
        let [kind, location, text] = texts.map(|text| CString::new(text).unwrap_or_default());
        // SAFETY: the function suits its argument, and the strings outlast the call.
        without_exit(|| unsafe { visit(arg, kind.as_ptr(), location.as_ptr(), text.as_ptr()) });
    }
    findings.len() as c_int
}
