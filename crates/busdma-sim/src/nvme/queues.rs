//! The controller's side of the rings.

use busdma::BusAddr;

use super::command::{Command, MAX_QUEUE_ENTRIES, Status};
use super::prp::aligned;
use crate::{device::Dma, simulator::accesses::Fault};

/// The admin queues are number 0.
pub(super) const COUNT: usize = 5;

const INVALID_COMPLETION_QUEUE: Status = 0x100;
const INVALID_QUEUE_ID: Status = 0x101;
pub(super) const INVALID_QUEUE_SIZE: Status = 0x102;
const INVALID_QUEUE_DELETION: Status = 0x10c;

#[derive(Clone, Copy)]
pub(super) struct Ring {
    base: BusAddr,
    entries: u32,
    head: u32,
    tail: u32,
}

impl Ring {
    pub(super) fn new(id: usize, base: u64, entries: u32, page_size: u64) -> Result<Self, Status> {
        let most = if id == 0 { 4096 } else { MAX_QUEUE_ENTRIES };
        if !(2..=most).contains(&entries) {
            return Err(INVALID_QUEUE_SIZE);
        }
        Ok(Self {
            base: aligned(base, page_size)?,
            entries,
            head: 0,
            tail: 0,
        })
    }

    fn distance(&self, from: u32, to: u32) -> u32 {
        (to + self.entries - from) % self.entries
    }

    fn used(&self) -> u32 {
        self.distance(self.head, self.tail)
    }

    fn room(&self) -> u32 {
        self.entries - 1 - self.used()
    }
}

#[derive(Clone, Copy)]
struct Completions {
    ring: Ring,
    phase: bool,
    /// `None` raises no interrupt.
    vector: Option<u16>,
}

#[derive(Default)]
pub(super) struct Queues {
    /// Each with the number of its completion queue.
    submissions: [Option<(Ring, usize)>; COUNT],
    completions: [Option<Completions>; COUNT],
}

fn vacant<T>(queues: &mut [Option<T>], id: usize) -> Result<&mut Option<T>, Status> {
    let slot = queues.get_mut(id).filter(|slot| slot.is_none());
    slot.ok_or(INVALID_QUEUE_ID)
}

fn delete<T>(queues: &mut [Option<T>], id: usize) -> Result<(), Status> {
    let slot = queues.get_mut(id).filter(|_| id != 0);
    slot.and_then(Option::take)
        .map(drop)
        .ok_or(INVALID_QUEUE_ID)
}

impl Queues {
    pub(super) fn create_completions(
        &mut self,
        id: usize,
        ring: Ring,
        vector: Option<u16>,
    ) -> Result<(), Status> {
        *vacant(&mut self.completions, id)? = Some(Completions {
            ring,
            phase: true,
            vector,
        });
        Ok(())
    }

    pub(super) fn create_submissions(
        &mut self,
        id: usize,
        ring: Ring,
        target: u32,
    ) -> Result<(), Status> {
        let (slot, target) = (vacant(&mut self.submissions, id)?, target as usize);
        if target >= COUNT || (target == 0) != (id == 0) {
            return Err(INVALID_QUEUE_ID);
        }
        self.completions[target].ok_or(INVALID_COMPLETION_QUEUE)?;
        *slot = Some((ring, target));
        Ok(())
    }

    pub(super) fn delete_submissions(&mut self, id: usize) -> Result<(), Status> {
        delete(&mut self.submissions, id)
    }

    pub(super) fn delete_completions(&mut self, id: usize) -> Result<(), Status> {
        if id != 0 && self.submissions.iter().flatten().any(|queue| queue.1 == id) {
            return Err(INVALID_QUEUE_DELETION);
        }
        delete(&mut self.completions, id)
    }

    pub(super) fn has_io_queues(&self) -> bool {
        self.completions[1..].iter().any(Option::is_some)
    }

    /// Returns whether the doorbell exists, and the value is possible.
    pub(super) fn ring(&mut self, doorbell: usize, value: u32) -> bool {
        let (id, is_head) = (doorbell / 2, doorbell % 2 == 1);
        let ring = match is_head {
            _ if id >= COUNT => None,
            true => self.completions[id].as_mut().map(|it| &mut it.ring),
            false => self.submissions[id].as_mut().map(|it| &mut it.0),
        };
        match (ring.filter(|it| value < it.entries), is_head) {
            (Some(it), true) if it.distance(it.head, value) <= it.used() => it.head = value,
            (Some(it), false) if it.distance(it.tail, value) <= it.room() => it.tail = value,
            _ => return false,
        }
        true
    }

    /// Takes as many commands as there is room to complete.
    pub(super) fn fetch(&mut self, id: usize, dma: &Dma) -> Result<Vec<Command>, Fault> {
        let Some((ring, target)) = &mut self.submissions[id] else {
            return Ok(Vec::new());
        };
        let room = self.completions[*target].map_or(0, |queue| queue.ring.room());
        let commands = (0..ring.used().min(room)).map(|_| {
            let mut bytes = [0; 64];
            dma.read(ring.base.offset(64 * ring.head as usize), &mut bytes)?;
            ring.head = (ring.head + 1) % ring.entries;
            Ok(Command(std::array::from_fn(|word| {
                u32::from_le_bytes(bytes.as_chunks().0[word])
            })))
        });
        commands.collect()
    }

    pub(super) fn post(
        &mut self,
        id: usize,
        command: u16,
        result: Result<u32, Status>,
        dma: &Dma,
    ) -> Result<(), Fault> {
        let Some((source, target)) = self.submissions[id] else {
            return Ok(());
        };
        let queue = self.completions[target]
            .as_mut()
            .expect("it outlives its submission queues");
        let status = u32::from(result.err().unwrap_or(0));
        let words = [
            result.unwrap_or(0),
            0,
            (id as u32) << 16 | source.head,
            status << 17 | u32::from(queue.phase) << 16 | u32::from(command),
        ];
        let (bytes, ring) = (words.map(u32::to_le_bytes), &mut queue.ring);
        let entry = ring.base.offset(16 * ring.tail as usize);
        // The phase goes last: it tells the driver that the rest is there.
        dma.write(entry, bytes[..3].as_flattened())?;
        dma.write(entry.offset(12), &bytes[3])?;
        ring.tail = (ring.tail + 1) % ring.entries;
        queue.phase ^= ring.tail == 0;
        queue.vector.iter().for_each(|&it| dma.interrupt(it));
        Ok(())
    }

    pub(super) fn want_attention(&self) -> bool {
        self.completions
            .iter()
            .flatten()
            .any(|queue| queue.vector.is_some() && queue.ring.used() != 0)
    }
}
