//! Maps. A load is planned, then placed, then synced.
//!
//! | From | Call | To |
//! |---|---|---|
//! | Unloaded | A load | Loaded; or Deferred, if it may wait and must; or Unloaded, if it fails |
//! | Deferred | Its callback or its future, once its turn has come | Loaded; or Unloaded, if it fails |
//! | Deferred | An unload, which cancels the load | Unloaded |
//! | Loaded | An unload | Unloaded |
//!
//! Any other load is refused, and any other unload does nothing. Only a loaded map can be synced.

mod direct;
mod explicit;
mod life;
mod load;
mod storage;
mod sync;

pub use explicit::LoadStatus;
pub use life::{Bounce, MapId, MapState, RawMap};
pub(crate) use load::{ALWAYS, Wait};
pub(crate) use sync::{ALL, Api};
