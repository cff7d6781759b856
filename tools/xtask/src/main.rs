//! Development tasks, run as `cargo xtask`.

mod cargo;
mod factory;
mod generate;
mod image;
mod reference;
mod simulate;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Write the CRDs and the API reference from the Rust types, and the paper's factories
    Generate {
        /// Write nothing, and fail if a file is out of date
        #[arg(long)]
        check: bool,
    },
    /// Build the container image as an OCI archive, with no container tool
    Image(image::Args),
    /// Test the protocol under seeded faults, on a large tree, or for leaks
    Simulate(simulate::Args),
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Generate { check } => generate::run(check),
        Task::Image(args) => image::run(&args),
        Task::Simulate(args) => simulate::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
