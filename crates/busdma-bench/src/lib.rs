//! What the benchmarks' programs share. docs/performance.md gives their method.

pub mod command;
pub mod drivers;
pub mod machine;
pub mod ring;
pub mod timing;
