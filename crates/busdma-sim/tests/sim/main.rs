//! The machines, the checker and the controller model, from outside.

mod correct;
mod machines;
mod mistakes;
mod mutations;
mod nvme;
mod rig;
#[rustfmt::skip]
mod tutorial;

#[test]
fn the_tutorials_code_is_the_code_that_is_tested() {
    let page = std::fs::read_to_string("../../docs/tutorial.md").unwrap();
    let blocks = page
        .split("```rust\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap());
    assert_eq!(
        blocks.collect::<Vec<_>>().join("\n"),
        include_str!("tutorial.rs")
    );
}
