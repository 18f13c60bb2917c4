//! The log in which QEMU's IOMMU notes each access, before it is made.

use std::{ffi::OsString, fs::File, io, mem, ops::Range, os::unix::fs::FileExt};

use busdma::{BusAddr, Direction};
use busdma_sim::external::Sighting;
use rustix::fs::{FallocateFlags, fallocate};
use tempfile::{NamedTempFile, TempPath};

const EVENTS: [&str; 4] = [
    "vtd_dmar_enable",
    "vtd_dmar_fault",
    "vtd_iotlb_page_hit",
    "vtd_iotlb_page_update",
];
/// The space of what has been read is given back in steps of this size.
const RELEASE_STEP: u64 = 1 << 20;

/// It is a file, so that QEMU never waits for its reader.
pub(crate) struct Trace {
    file: File,
    /// Until QEMU has opened it.
    path: Option<TempPath>,
    position: u64,
    buffer: Box<[u8]>,
    last: Option<Sighting>,
    /// Read from the file, but not yet taken.
    kept: Vec<Sighting>,
    /// Addresses that are not memory, and which devices may reach.
    pub(crate) ignored: Vec<Range<u64>>,
}

impl Trace {
    /// With the options that make QEMU write it.
    pub(crate) fn new() -> io::Result<(Self, Vec<OsString>)> {
        let (file, path) = NamedTempFile::new()?.into_parts();
        let events = EVENTS.iter().flat_map(|event| ["-trace", event]);
        let options = events.chain(["-D"]).map(OsString::from);
        let options = options.chain([path.as_os_str().into()]).collect();
        let trace = Self {
            file,
            path: Some(path),
            position: 0,
            buffer: vec![0; 16 << 10].into(),
            last: None,
            kept: Vec::new(),
            ignored: Vec::new(),
        };
        Ok((trace, options))
    }

    /// Once the IOMMU is on: whether QEMU has said so, which one built without its log does not.
    pub(crate) fn confirm(&mut self) -> bool {
        self.path = None;
        self.file.metadata().is_ok_and(|it| it.len() > 0)
    }

    /// Leaves out the accesses that `device` is allowed during `action`.
    pub(crate) fn overlook(&mut self, device: u16, action: impl FnOnce()) {
        let before = self.take();
        action();
        let during = self.take().into_iter();
        self.kept = before;
        (self.kept).extend(during.filter(|it| it.device != device || it.refused.is_some()));
    }

    pub(crate) fn take(&mut self) -> Vec<Sighting> {
        let (mut sightings, start) = (mem::take(&mut self.kept), self.position);
        loop {
            let len = self
                .file
                .read_at(&mut self.buffer, self.position)
                .unwrap_or(0);
            let is_full = len == self.buffer.len();
            // The last line may still be on its way, unless it is too long to be one of ours.
            let lines = self.buffer[..len].iter().rposition(|&byte| byte == b'\n');
            let len = lines.map_or(if is_full { len } else { 0 }, |end| end + 1);
            self.position += len as u64;
            for sighting in String::from_utf8_lossy(&self.buffer[..len])
                .lines()
                .filter_map(parse)
            {
                let repeats = self
                    .last
                    .replace(sighting)
                    .is_some_and(|it| continues(&it, &sighting));
                if !(repeats
                    || self
                        .ignored
                        .iter()
                        .any(|it| it.contains(&sighting.address.0)))
                {
                    sightings.push(sighting);
                }
            }
            if !is_full {
                break;
            }
        }
        if start / RELEASE_STEP != self.position / RELEASE_STEP {
            // A file system that cannot do this only keeps the space.
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let _ = fallocate(&self.file, punch, 0, self.position);
        }
        sightings
    }
}

/// QEMU tries a refused access again for every few bytes.
fn continues(last: &Sighting, next: &Sighting) -> bool {
    next.refused.is_some()
        && (last.refused, last.device) == (next.refused, next.device)
        && next.address.0.wrapping_sub(last.address.0) <= 8
}

fn parse(line: &str) -> Option<Sighting> {
    let number = |name: &str| {
        let word = line.split_once(name)?.1.split(' ').next()?;
        u64::from_str_radix(word.strip_prefix("0x").unwrap_or(word), 16).ok()
    };
    let (address, refused) = match line.split_once("vtd_")?.1.split(' ').next()? {
        "iotlb_page_hit" | "iotlb_page_update" => (number(" iova ")?, None),
        "dmar_fault" if number(" write ")? == 0 => (number(" addr ")?, Some(Direction::ToDevice)),
        "dmar_fault" => (number(" addr ")?, Some(Direction::FromDevice)),
        _ => return None,
    };
    Some(Sighting {
        address: BusAddr(address),
        device: number(" sid ")?.try_into().ok()?,
        refused,
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn whole_lines_are_read_once_and_all_else_is_passed_over() {
        let (mut trace, _) = Trace::new().unwrap();
        let mut log = trace.file.try_clone().unwrap();
        trace.ignored.push(0x9000..0xa000);
        let mut append = |text: &str| {
            log.write_all(text.as_bytes()).unwrap();
            let sightings = trace.take().into_iter();
            sightings
                .map(|it| (it.device, it.address.0, it.refused))
                .collect::<Vec<_>>()
        };
        let hit =
            |at| format!("vtd_iotlb_page_hit IOTLB page hit sid 0x20 iova {at:#x} slpte 0x3\n");
        let fault = |at| format!("7@1.5:vtd_dmar_fault sid 0x28 fault 5 addr {at:#x} write 1\n");

        let line = hit(0x1234_u64);
        assert_eq!(append(&line[..50]), []);
        assert_eq!(append(&line[50..]), [(0x20, 0x1234, None)]);
        let refused = [0x40_u64, 0x44, 0x48, 0x80].map(fault).concat();
        let write = Some(Direction::FromDevice);
        assert_eq!(append(&refused), [(0x28, 0x40, write), (0x28, 0x80, write)]);
        let other = [
            "x".repeat(40_000),
            "\nvtd_dmar_fault sid\n".into(),
            hit(0x9010),
        ]
        .concat();
        assert_eq!(append(&other), []);
        assert_eq!(append(&line.repeat(20_000)).len(), 20_000);
    }
}
