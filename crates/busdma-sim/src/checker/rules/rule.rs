//! What all rules have in common.

use crate::{
    checker::{log::Log, mapping::Mapping},
    hardware::event::Event,
};

pub(crate) trait Rule {
    /// The history in `mapping` does not include `event` yet.
    fn on(&mut self, event: Event<'_>, mapping: &Mapping, log: &mut Log);
}
