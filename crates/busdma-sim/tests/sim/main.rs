//! The machines, the checker and the controller model, from outside.

mod advice;
mod configuration;
mod correct;
mod interrupts;
mod machines;
mod mistakes;
mod mutants;
mod mutations;
mod nvme;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod pointer;
mod rig;
mod safe;
mod strict;
mod threads;
#[rustfmt::skip]
mod tutorial;
