//! Watching a bus from outside, as a checker or a tracer does.
//!
//! An observed bus runs the same code as any other, and reports each call before and after it.

use core::{any::Any, panic::Location};

pub use crate::event::Operation;
use crate::{
    base::Error,
    event::{Event, Listener, Moment, Site, TagId},
    map::RawMap,
};

/// Hears of every call on a bus. It is never called with the platform's lock held.
#[expect(unused_variables, reason = "the names document the methods")]
pub trait Observer: Send + Sync + 'static {
    /// A call is about to do its work. [`after`](Self::after) follows on the same thread.
    ///
    /// # Errors
    ///
    /// An error fails a creation, an allocation or a load, which injects a fault.
    /// [`Error::Unmapped`] also stops a sync of the explicit API before it touches any memory: it says
    /// that the loaded bytes have gone. Otherwise an error is ignored.
    fn before(&self, call: &Call<'_>) -> Result<(), Error> {
        Ok(())
    }

    /// A call has done its work. No callback has run yet. A load that has to wait succeeds here,
    /// with its map [`Deferred`](crate::raw::MapState::Deferred).
    fn after(&self, call: &Call<'_>, outcome: Result<(), Error>) {}

    /// A destroy of `tag`, or of its `map`, was refused with [`Error::Busy`]. It changed nothing.
    fn refused_destroy(&self, tag: TagId, map: Option<&RawMap>, location: Site) {}

    /// A layer above the bus is about to clear away a loaded `map` that its driver has left behind.
    fn leaked(&self, map: &RawMap) {}
}

/// One call into busdma.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Call<'a> {
    /// What is being done.
    pub operation: Operation,
    /// The tag. Until a new tag exists, its parent.
    pub tag: TagId,
    /// The map, once it exists.
    pub map: Option<&'a RawMap>,
    /// The caller's line. A drop has none, nor has the second half of a deferred load.
    pub location: Option<&'static Location<'static>>,
}

impl<O: Observer> Listener for O {
    fn hear(&self, event: &Event<'_>, moment: Moment<'_>) -> Result<(), Error> {
        let call = Call {
            operation: event.operation.clone(),
            tag: event.tag,
            map: event.map.and_then(<dyn Any>::downcast_ref),
            location: event.site,
        };
        match (moment, call.map, call.location) {
            (Moment::Before, ..) => return self.before(&call),
            (Moment::After(error), ..) => self.after(&call, error.map_or(Ok(()), |it| Err(*it))),
            (Moment::RefusedDestroy, map, Some(site)) => self.refused_destroy(call.tag, map, site),
            (Moment::Leaked, Some(map), _) => self.leaked(map),
            _ => {}
        }
        Ok(())
    }
}
