//! `leafward ui`: the console, for a tree that runs elsewhere.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::ensure;
use futures::FutureExt;
use leafward_console::AllowedHosts;

use crate::cluster::PlaceArgs;
use crate::live::{StopSignals, listen};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: PlaceArgs,
    /// Serve the console at this port, on loopback [default: a free port]
    #[arg(
        long,
        default_value = "0",
        hide_default_value = true,
        value_name = "ADDRESS"
    )]
    listen: String,
    #[command(flatten)]
    console: ConsoleArgs,
}

#[derive(clap::Args)]
pub struct ConsoleArgs {
    /// Let browsers reach the console under this host name too, beside localhost and its address
    #[arg(long = "allow-host", value_name = "NAME")]
    names: Vec<String>,
}

impl ConsoleArgs {
    /// `given` is the text of `--listen`, which may have a name.
    pub fn allowed_hosts(&self, address: SocketAddr, given: &str) -> AllowedHosts {
        let own = given
            .rsplit_once(':')
            .map(|(host, _)| host.to_owned())
            .filter(|host| !host.is_empty());
        AllowedHosts {
            listening_at: address.ip(),
            names: self.names.iter().cloned().chain(own).collect(),
        }
    }
}

pub fn console_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    format!("http://{address}/")
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (mut stop_signals, listener) = (StopSignals::new()?, listen(&args.listen).await?);
    let address = listener.local_addr()?;
    ensure!(
        address.ip().is_loopback(),
        "the console reads with your credentials and asks for none, so it listens only on loopback; reach it from elsewhere through `ssh -L`"
    );
    let place = Arc::new(args.place.connect().await?);
    // A mistake in the arguments should show here, and not only in the browser.
    place
        .top()
        .await?
        .0
        .questioner()
        .ask::<serde::de::IgnoredAny>("/v1/activity")
        .await?;
    output::note(format_args!(
        "The console of {} is at {}",
        place.name(),
        console_url(address)
    ));
    let connect = Box::new(move || {
        let place = place.clone();
        async move {
            place
                .top()
                .await
                .map(|(client, _)| client)
                .map_err(|error| format!("{error:#}"))
        }
        .boxed()
    });
    let routes =
        leafward_console::routes(connect, args.console.allowed_hosts(address, &args.listen));
    let listener =
        axum::serve::ListenerExt::tap_io(listener, |socket| drop(socket.set_nodelay(true)));
    tokio::select! {
        served = axum::serve(listener, routes).into_future() => Ok(served?),
        () = stop_signals.next() => Ok(()),
    }
}
