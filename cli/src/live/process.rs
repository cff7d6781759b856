//! The runtime, the listener and the stop signals of a long-running command.

use std::io;

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::{THREAD_STACK_BYTES, output};

pub fn block_on(
    mut runtime: Builder,
    command: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    // Tokio catches a task's panic, which would leave a node that looks alive but does nothing.
    // A contained panic costs only its query or rule, which reports it.
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if leafward_sparql::is_contained() {
            return output::note(panic);
        }
        print_panic(panic);
        std::process::exit(crate::EXIT_ERROR.into());
    }));
    // Each node needs several sockets, and the usual soft limit is 1024. If raising the limit
    // fails, `bind` reports the shortage later.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit.maximum,
            ..limit
        },
    );

    let runtime = runtime
        .enable_all()
        .thread_stack_size(THREAD_STACK_BYTES)
        .build()
        .context("cannot start the runtime")?;
    let outcome = runtime.block_on(command);
    // A blocked DNS lookup, or a write to a full pipe, must not delay the exit.
    runtime.shutdown_background();
    outcome
}

/// Binds a listener. `8080` and `:8080` bind to loopback, so serving other hosts needs an explicit
/// address.
pub async fn listen(address: &str) -> anyhow::Result<TcpListener> {
    let bound = match address.trim_start_matches(':').parse::<u16>() {
        Ok(port) => TcpListener::bind(("127.0.0.1", port)).await,
        Err(_) => TcpListener::bind(address).await,
    };
    bound.with_context(|| format!("cannot listen on {address}"))
}

/// Listens for SIGTERM and SIGINT from its creation on, so that no signal is missed between two
/// waits.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        Ok(StopSignals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
