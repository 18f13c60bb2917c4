//! The machines, the checker and the controller model, from outside.

mod advice;
mod correct;
mod interrupts;
mod machines;
mod mistakes;
mod mutations;
mod nvme;
mod rig;
mod safe;
mod strict;
#[rustfmt::skip]
mod tutorial;
