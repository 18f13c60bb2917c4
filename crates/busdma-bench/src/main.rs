//! The program behind `cargo xtask bench`, which gives the method.

mod growth;
mod peer;
mod platform;
mod timed;
mod workloads;

use std::{env, process::ExitCode, sync::atomic::Ordering::Relaxed};

const USAGE: &str = "usage: busdma-bench [dma-api | barriers] WORKLOAD CYCLES
       busdma-bench time WORKLOAD
       busdma-bench growth CROWD SIZE LOADS";

fn run(arguments: &[&str]) -> Option<()> {
    let number = |word: &str| word.parse::<usize>().ok();
    match *arguments {
        ["time", name] => println!("{}", timed::ratio(name)?),
        [name, cycles] => workloads::run::<false>(name, number(cycles)?)?,
        ["dma-api", name, cycles] => peer::run(name, number(cycles)?)?,
        ["barriers", name, cycles] => {
            workloads::run::<true>(name, number(cycles)?)?;
            println!("{}", platform::BARRIERS.load(Relaxed));
        }
        ["growth", name, size, loads] => {
            println!("{}", growth::run(name, number(size)?, number(loads)?)?);
        }
        _ => return None,
    }
    Some(())
}

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    if run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()).is_some() {
        return ExitCode::SUCCESS;
    }
    eprintln!("{USAGE}");
    ExitCode::from(2)
}
