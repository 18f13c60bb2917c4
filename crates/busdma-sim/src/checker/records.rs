//! The tags and maps that are alive.

use std::thread::{self, Thread};

use busdma::{TagId, raw::MapId};
use foldhash::HashMap;

use super::{
    failure::Failure,
    load::{Allocation, Load},
    mapping::Mapping,
};
use crate::{site::Site, trace::Track};

pub(crate) type Tags = HashMap<TagId, TagRecord>;
pub(crate) type Maps = HashMap<MapId, MapRecord>;

pub(crate) struct TagRecord {
    pub(crate) created_at: Site,
    /// The process that created it. A forked child does not answer for what it inherits.
    pub(crate) process: u32,
    pub(crate) refused_destroy: Option<Site>,
}

pub(crate) struct MapRecord {
    pub(crate) created_at: Site,
    pub(crate) process: u32,
    pub(crate) refused_destroy: Option<Site>,
    pub(crate) tag: TagId,
    pub(crate) memory: Option<Allocation>,
    /// The latest load, if it was refused.
    pub(crate) failure: Option<Failure>,
    /// The latest load that was accepted, which may still be deferred.
    pub(crate) loaded_at: Option<Site>,
    pub(crate) load: Option<Load>,
    /// The thread that is inside a call on the map, and that call's line.
    pub(crate) user: Option<(Thread, Use, Site)>,
    pub(crate) track: Option<Track>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Use {
    /// The CPU is reading or writing DMA memory.
    Access,
    Sync,
    Other,
}

impl MapRecord {
    pub(crate) fn mapping(&self) -> Option<&Mapping> {
        self.load.as_ref().map(|it| &it.mapping)
    }

    pub(crate) fn notes(&self) -> Vec<String> {
        let created = || vec![format!("the map was created at {}", self.created_at)];
        self.mapping().map_or_else(created, Mapping::notes)
    }

    /// What a thread other than the caller is doing with it.
    pub(crate) fn other_use(&self) -> Option<Use> {
        let other = self
            .user
            .as_ref()
            .filter(|it| it.0.id() != thread::current().id());
        other.map(|it| it.1)
    }

    /// Names the calling thread, and the one that is inside a call on the map.
    pub(crate) fn clash(&self) -> Option<String> {
        let (other, _, site) = self.user.as_ref()?;
        let name = |it: &Thread| it.name().map_or(format!("{:?}", it.id()), String::from);
        let (own, other) = (name(&thread::current()), name(other));
        Some(format!(
            "`{own}` made this call while `{other}` was in the one at {site}"
        ))
    }

    pub(crate) fn show(&mut self, state: Option<&str>) {
        self.track.iter_mut().for_each(|track| track.enter(state));
    }
}
