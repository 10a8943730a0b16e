//! From a command to the functions of its file, by the table in `wire/command.rs`.

use super::context::Context;
use super::stream::Stream;
use super::{
    add, audit, detach, exchange, get, hello, ingest, list, members, requester, store, stream_pub,
    stream_sub, tips, watch,
};
use crate::access::Principal;
use crate::packet::Opening;
use crate::repo::memory::Room;
use crate::repo::reply::Reply;
use crate::repo::request::Request;
use crate::repo::source::PacketSource;
use crate::runtime::Lease;
use crate::wire::{Command, Refusal, RefusalKind, command_table};

/// How much of a large argument [`admit`] needs to see.
pub(crate) const OPENING_BYTES: usize = Opening::MAX_BYTES;
/// Each of 1024 lines can hold the longest versioned coordinate.
const MAX_ITEMS_BYTES: usize = 1024 * 2400;
/// What a write in flight holds apart from its packet: its task, its states and its answer.
const WRITE_STATE_BYTES: usize = 5 << 10;
const MAX_TARGET_CHARS: usize = 2400;

/// `$then` in a row whose column has the value after `is`, and otherwise `$otherwise`.
macro_rules! when {
    (Response is Response, $then:expr, $otherwise:expr) => {
        $then
    };
    (Overlaps is Overlaps, $then:expr, $otherwise:expr) => {
        $then
    };
    (Line is Line, $then:expr, $otherwise:expr) => {
        $then
    };
    (Packet is Packet, $then:expr, $otherwise:expr) => {
        $then
    };
    ($found:ident is $wanted:ident, $then:expr, $otherwise:expr) => {
        $otherwise
    };
}

macro_rules! define_dispatch {
    ($($variant:ident $file:ident $name:literal $flows:tt $result:ident $order:ident $size:ident)*) => {
        pub(crate) async fn execute(
            cx: &Context<'_, impl PacketSource>,
            request: Request<'_>,
        ) -> Result<Reply, Refusal> {
            if matches!(request.principal, Principal::Requester(_)) {
                Box::pin(requester::check(cx, request.principal)).await?;
            }
            // All but the commonest are boxed, which keeps every connection's own state small.
            if matches!(request.command, Command::Get | Command::Headers) {
                return get::run(cx, request).await;
            }
            match request.command {
                $(Command::$variant => when!(
                    $result is Response,
                    Box::pin($file::run(cx, request)).await,
                    Err(wrong_mode(request.command))
                ),)*
            }
        }

        pub(crate) async fn open(
            cx: &Context<'_, impl PacketSource>,
            request: Request<'_>,
        ) -> Result<Stream, Refusal> {
            requester::check(cx, request.principal).await?;
            match request.command {
                $(Command::$variant => when!(
                    $result is Response,
                    Err(wrong_mode(request.command)),
                    $file::open(cx, request).await
                ),)*
            }
        }

        /// Whether a request may run beside its neighbours in a pipeline, and share their sync.
        pub(crate) fn may_overlap(command: Command, argument: &[u8]) -> bool {
            match command {
                $(Command::$variant => {
                    when!($order is Overlaps, $file::is_independent(argument), false)
                })*
            }
        }

        /// Decides from the start of an argument whether the server should take a request of `len`
        /// bytes. The full checks still follow.
        ///
        /// Anybody can copy a signer and a signature onto a head. So the writers' room is held before
        /// the body has come only if the right to write rests on a principal that `is_proven`.
        pub(crate) async fn admit(
            cx: &Context<'_, impl PacketSource>,
            request: Request<'_>,
            len: usize,
            is_proven: bool,
        ) -> Result<Room, Refusal> {
            let grant = cx.rules.grant(request.principal)?;
            let need = match request.command {
                $(Command::$variant => when!(
                    $size is Line,
                    None,
                    match when!($size is Packet, true, len <= MAX_ITEMS_BYTES) {
                        true => Some($file::admit(cx, grant, request.argument, len, is_proven).await?),
                        false => None,
                    }
                ),)*
            };
            let need = need.ok_or_else(|| too_long(request.command))?;
            cx.memory.check_fits(need.bytes)?;
            let mut room = Room::unheld(need.budget, need.bytes);
            if need.is_held_early {
                cx.memory.hold(&mut room).await?;
            }
            Ok(room)
        }

        /// What a request is about, for AUDIT.
        pub(crate) fn target(command: Command, argument: &[u8]) -> Option<String> {
            match command {
                $(Command::$variant => {
                    when!($size is Packet, $file::target(argument), first_line(argument))
                })*
            }
        }
    };
}

command_table!(define_dispatch);

fn wrong_mode(command: Command) -> Refusal {
    RefusalKind::Invalid.because(format_args!("{command} cannot be answered here"))
}

fn too_long(command: Command) -> Refusal {
    RefusalKind::Invalid.because(format_args!("the argument of {command} is too long"))
}

/// Unless it may hold a secret.
fn first_line(argument: &[u8]) -> Option<String> {
    let line = str::from_utf8(argument.split(|&byte| byte == b'\n').next()?).ok()?;
    (!line.contains("&.")).then(|| line.chars().take(MAX_TARGET_CHARS).collect())
}

/// Room for a small write to run beside others of its connection. Without it the write waits for
/// those, which slows its sender.
pub(crate) fn room_in_pipeline(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Option<Lease> {
    let (grant, buffers) = (cx.rules.grant(request.principal), &cx.memory.buffers);
    let may_write = grant.is_ok_and(|grant| grant.check_may_store_blobs().is_ok());
    let mut lease = if may_write { &cx.memory.pipelined } else { &buffers.guests }.empty_lease();
    let copies = if request.command == Command::Add { add::COPIES } else { 1 };
    let bytes = WRITE_STATE_BYTES + copies * request.argument.len();
    (!cx.writer.has_backlog() && lease.resize(bytes)).then_some(lease)
}
