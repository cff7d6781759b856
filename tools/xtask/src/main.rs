//! Development tasks, run as `cargo xtask`.

mod cargo;
mod dashboards;
mod factory;
mod generate;
mod image;
mod reference;
mod simulate;
mod upgrade;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Write the CRDs and the API reference from the Rust types, the dashboards, and the paper's factories
    Generate {
        /// Write nothing, and fail if a file is out of date
        #[arg(long)]
        check: bool,
    },
    /// Build the container image as an OCI archive, with no container tool
    Image(image::Args),
    /// Test the protocol under seeded faults, on a large tree, or for leaks
    Simulate(simulate::Args),
    /// Build a release, and test that its state opens here and that its agents work with ours
    Upgrade(upgrade::Args),
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Generate { check } => generate::run(check),
        Task::Image(args) => image::run(&args),
        Task::Simulate(args) => simulate::run(&args),
        Task::Upgrade(args) => upgrade::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
