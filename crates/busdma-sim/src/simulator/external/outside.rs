//! What a machine with shared RAM knows of the devices behind it.

use std::{collections::BTreeSet, ops::Range, sync::Arc, thread::ThreadId};

use busdma::raw::MapId;
use parking_lot::Mutex;

use crate::{
    hardware::{
        frames::Frames,
        gateway::{Gateway, Sighting},
        memory::Memory,
        shared_ram::SharedRam,
    },
    site::Site,
};

pub(crate) struct Outside {
    pub(super) ram: Arc<SharedRam>,
    pub(super) frames: Arc<Mutex<Frames>>,
    /// The latest register write, its thread, and its device if that is known.
    pub(super) told: Option<(Site, ThreadId, Option<u16>)>,
    /// Whether a register has been read since.
    pub(super) asked: bool,
    pub(super) previous: Option<Previous>,
    /// How many sightings have been taken.
    pub(super) taken: u64,
    /// The descriptor in coherent memory of the last one, while its access may not be over.
    pub(super) under_way: Option<(MapId, Range<usize>)>,
    /// Those that the gateway has given, and that have yet to be judged.
    ahead: Vec<Sighting>,
    /// The frames of watched buffers in which a sighted write may land at any time until its POSTREAD.
    pub(super) landing: BTreeSet<u64>,
}

/// The last sighting. An access is sighted again in each page that it runs into.
#[derive(Clone, Copy)]
pub(super) struct Previous {
    pub(super) device: u16,
    pub(super) page: u64,
    /// Its map, and the address at which the segment ends.
    pub(super) segment: Option<(MapId, u64)>,
}

impl Outside {
    pub(crate) fn new(memory: &Memory) -> Option<Self> {
        Some(Self {
            frames: memory.shared_frames.clone()?,
            ram: memory.shared.clone()?,
            told: None,
            asked: true,
            previous: None,
            taken: 0,
            under_way: None,
            ahead: Vec::new(),
            landing: BTreeSet::new(),
        })
    }

    pub(super) fn look_ahead(&mut self) -> &mut Vec<Sighting> {
        let fresh = self.ram.gateway().map(Gateway::sightings);
        self.ahead.extend(fresh.into_iter().flatten());
        &mut self.ahead
    }

    pub(super) fn is_blind(&self) -> bool {
        !self.ram.gateway().is_some_and(Gateway::sees_all)
    }
}
