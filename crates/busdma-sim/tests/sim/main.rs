//! The machines, the checker and the controller model, from outside.

mod correct;
mod interrupts;
mod machines;
mod mistakes;
mod mutations;
mod nvme;
mod rig;
mod safe;
#[rustfmt::skip]
mod tutorial;
