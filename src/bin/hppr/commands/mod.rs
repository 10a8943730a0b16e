//! The subcommands, a file for each.

use crate::failure::Failure;
use crate::login::Login;

mod acl;
mod add;
mod audit;
mod chunk;
mod data;
mod deploy;
mod detach;
mod diff;
mod du;
mod export;
mod fetch;
mod get;
mod headers;
mod hello;
mod import;
mod ingest;
mod join;
mod key;
mod list;
mod members;
mod mkpac;
mod not_built;
mod publish;
mod releases;
mod ring1;
mod ring2;
mod rm;
mod rollback;
mod status;
mod store;
mod stream_pub;
mod stream_sub;
mod sync;
mod tips;
mod watch;

#[derive(clap::Subcommand)]
pub enum Command {
    Deploy(deploy::Deploy),
    Releases(releases::Releases),
    Rollback(rollback::Rollback),
    Diff(diff::Diff),
    Publish(publish::Publish),
    Fetch(fetch::Fetch),
    Sync(sync::Sync),
    Export(export::Export),
    Import(import::Import),
    Data(data::Data),
    Get(get::Get),
    Headers(headers::Headers),
    List(list::List),
    Tips(tips::Tips),
    Du(du::Du),
    Add(add::Add),
    Chunk(chunk::Chunk),
    Store(store::Store),
    Rm(rm::Rm),
    Watch(watch::Watch),
    StreamPub(stream_pub::StreamPub),
    StreamSub(stream_sub::StreamSub),
    Members(members::Members),
    Ingest(ingest::Ingest),
    Detach(detach::Detach),
    Audit(audit::Audit),
    Status(status::Status),
    Hello(hello::Hello),
    Mkpac(mkpac::Mkpac),
    #[command(subcommand)]
    Key(key::Key),
    #[command(subcommand)]
    Ring1(ring1::Ring1),
    #[command(subcommand)]
    Ring2(ring2::Ring2),
    #[command(subcommand)]
    Join(join::Join),
    #[command(subcommand)]
    Acl(acl::Acl),
    #[command(hide = true)]
    Route(not_built::NotBuilt),
    #[command(hide = true, aliases = ["unmount", "umount", "mounts"])]
    Mount(not_built::NotBuilt),
    #[command(flatten)]
    Manual(hppr::manual::Manual),
}

impl Command {
    pub fn run(self, login: &Login) -> Result<(), Failure> {
        match self {
            Self::Deploy(command) => command.run(login),
            Self::Releases(command) => command.run(login),
            Self::Rollback(command) => command.run(login),
            Self::Diff(command) => command.run(login),
            Self::Publish(command) => command.run(login),
            Self::Fetch(command) => command.run(login),
            Self::Sync(command) => command.run(login),
            Self::Export(command) => command.run(login),
            Self::Import(command) => command.run(login),
            Self::Data(command) => command.run(login),
            Self::Get(command) => command.run(login),
            Self::Headers(command) => command.run(login),
            Self::List(command) => command.run(login),
            Self::Tips(command) => command.run(login),
            Self::Du(command) => command.run(login),
            Self::Add(command) => command.run(login),
            Self::Chunk(command) => command.run(login),
            Self::Store(command) => command.run(login),
            Self::Rm(command) => command.run(login),
            Self::Watch(command) => command.run(login),
            Self::StreamPub(command) => command.run(login),
            Self::StreamSub(command) => command.run(login),
            Self::Members(command) => command.run(login),
            Self::Ingest(command) => command.run(login),
            Self::Detach(command) => command.run(login),
            Self::Audit(command) => command.run(login),
            Self::Status(command) => command.run(login),
            Self::Hello(command) => command.run(login),
            Self::Mkpac(command) => command.run(),
            Self::Key(command) => command.run(),
            Self::Ring1(command) => command.run(login),
            Self::Ring2(command) => command.run(login),
            Self::Join(command) => command.run(login),
            Self::Acl(command) => command.run(login),
            Self::Route(command) => command.run("route", "Name an endpoint with --via"),
            Self::Mount(command) => command.run("mount", "Copy folders with publish and fetch"),
            Self::Manual(manual) => manual.write::<crate::Arguments>().map_err(Failure::of_writing),
        }
    }
}
