//! Tests that count the checker's work, or act in the middle of it.

mod allocator;
mod growth;
mod races;
