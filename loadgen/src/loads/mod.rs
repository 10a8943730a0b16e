//! The loads: a subcommand and a file each.

mod edge;
mod exchange;
mod get;
mod mixed;
mod push;
pub mod seed;
mod store;
mod stream;
mod watch;
mod web;
mod writers;

use anyhow::{Result, bail};

use crate::options::Options;
use crate::report::Report;

#[derive(Clone, clap::Subcommand)]
pub enum Choice {
    /// Seed objects, then GET them at random over tcp, unix, http or udp
    Get(get::Arguments),
    /// STORE a new Plex with each request
    Store(store::Arguments),
    /// GET seeded objects and STORE new ones, on the same sessions
    Mixed(mixed::Arguments),
    /// STORE Plexes on one connection, and WATCH for them on all the others
    Watch(watch::Arguments),
    /// Pull seeded packets in batches with EXCHANGE, or push new ones
    Exchange(exchange::Arguments),
    /// Publish a live stream on one connection, and subscribe on all the others
    Stream(stream::Arguments),
    /// STORE on an origin, and time how long its edge takes to answer over UDP
    Edge(edge::Arguments),
    /// GET or PUT over plain HTTP, on a site, the gateway or any web server
    Web(web::Arguments),
}

impl Default for Choice {
    fn default() -> Self {
        Self::Get(get::Arguments::default())
    }
}

impl Choice {
    pub fn is_replayed(&self) -> bool {
        matches!(self, Self::Get(arguments) if arguments.replay)
    }

    pub fn run(&self, options: &Options) -> Result<Report> {
        match self {
            Self::Get(arguments) => get::run(options, arguments),
            Self::Store(arguments) => store::run(options, arguments),
            Self::Mixed(arguments) => mixed::run(options, arguments),
            Self::Exchange(_) | Self::Stream(_) | Self::Edge(_) if options.rate.is_some() => {
                bail!("--rate is for get, store, mixed and watch, and for web")
            }
            Self::Watch(arguments) => watch::run(options, arguments),
            Self::Exchange(arguments) => exchange::run(options, arguments),
            Self::Stream(arguments) => stream::run(options, arguments),
            Self::Edge(arguments) => edge::run(options, arguments),
            Self::Web(arguments) => web::run(options, arguments),
        }
    }
}
