//! The bounce pool, which lends whole pages.
//!
//! ```text
//! map ── Loan ── Account ── Zone ── Arena ── page
//!        one     one for    one for  contiguous memory,
//!        load    each tag   a reach  with a bitmap
//! ```
//!
//! Every `Cell` in this module is used only under the platform's lock, except where a comment says
//! otherwise. Nothing that a driver or a port has written runs under that lock: no waker, callback,
//! filter or allocator.
//!
//! | File | Job |
//! |---|---|
//! | `arena` | Finding free pages |
//! | `zone` | Who has which pages, each tag's reserve, and whose turn it is |
//! | `locked` | The pool and its lock |
//! | `sizing` | Growing and shrinking with demand |
//! | `lending` | A load's calls: borrow and give back |
//! | `queue` | Waiting, and being served |
//! | `callbacks` | Running deferred callbacks under their drivers' locks |
//!
//! Borrowing and giving back may run in an interrupt handler. Whatever changes the size needs a thread, as
//! does a load that is larger than its map was prepared for.

mod arena;
mod callbacks;
mod job;
mod lending;
mod locked;
mod queue;
mod sizing;
mod zone;

pub(crate) use arena::Block;
pub(crate) use job::Job;
pub(crate) use locked::{Announce, Locked, Pool, Queue};
pub(crate) use queue::Fifo;
pub(crate) use zone::{Account, Loan, LockFunction, Terms};
