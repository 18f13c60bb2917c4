//! Tests that follow the checker's allocations: to count them, and to act between them.

mod allocator;
mod races;
