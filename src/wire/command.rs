//! The one table of commands.

use std::fmt;

/// The kinds of endpoint, which differ in the commands that they accept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// A connection with a session id.
    Session,
    /// Messages over HTTP.
    Http,
    /// Messages over UDP.
    Udp,
    /// The trusted local endpoint, which takes Null requests.
    Local,
}

/// What a command that succeeds does with its connection.
#[cfg(feature = "server")]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ResultMode {
    /// It has one response.
    Response,
    /// Lines follow until the connection ends.
    Feed,
    /// Packets move both ways between two responses.
    Exchange,
    /// The client sends segments.
    Publish,
    /// The server sends segments, and no response.
    Subscribe,
}

/// Gives the rows to the macro `$consumer`. A row has:
///
/// - The variant of [`Command`], its file in `repo/commands`, and its name.
/// - The flows that accept it.
/// - Its `ResultMode`. The file has `run` for a `Response`, and otherwise `open`.
/// - Whether it `Waits` for the connection's earlier writes, or `Overlaps` them where the file's
///   `is_independent` says so.
/// - Its largest argument: a `Line` of a small request, a list of `Items`, or a `Packet`. For the
///   last two the file has `admit`, and for a `Packet` also `target`.
macro_rules! command_table {
    ($consumer:ident) => {
        $consumer! {
            Hello     hello      "HELLO"      [Session Http Local]     Response  Waits    Line
            Get       get        "GET"        [Session Http Udp Local] Response  Waits    Line
            Headers   get        "HEADERS"    [Session Http Udp Local] Response  Waits    Line
            List      list       "LIST"       [Session Http Local]     Response  Waits    Line
            Store     store      "STORE"      [Session Local]          Response  Overlaps Packet
            Add       add        "ADD"        [Session]                Response  Overlaps Packet
            Watch     watch      "WATCH"      [Session]                Feed      Waits    Line
            Tips      tips       "TIPS"       [Session]                Response  Waits    Line
            Detach    detach     "DETACH"     [Session]                Response  Waits    Line
            Audit     audit      "AUDIT"      [Session]                Feed      Waits    Line
            Members   members    "MEMBERS"    [Session]                Response  Waits    Line
            Ingest    ingest     "INGEST"     [Session Http]           Response  Overlaps Packet
            Exchange  exchange   "EXCHANGE"   [Session]                Exchange  Waits    Items
            StreamPub stream_pub "STREAM_PUB" [Session]                Publish   Waits    Line
            StreamSub stream_sub "STREAM_SUB" [Session]                Subscribe Waits    Line
        }
    };
}
#[cfg(feature = "server")]
pub(crate) use command_table;

macro_rules! define_commands {
    ($($variant:ident $file:ident $name:literal [$($flow:ident)*] $result:ident $order:ident $size:ident)*) => {
        /// A repository command.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Command {
            $(#[doc = concat!("`🖧", $name, "`")] $variant,)*
        }

        impl Command {
            /// Every command.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The name as an `API` header has it, such as `🖧GET`.
            pub fn api(self) -> &'static str {
                match self {
                    $(Self::$variant => concat!("🖧", $name),)*
                }
            }

            /// The command that an `API` header names.
            pub fn from_api(api: &str) -> Option<Self> {
                match api.strip_prefix('🖧')? {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }

            /// Whether our server takes this command on an endpoint of this kind.
            pub fn is_accepted_on(self, flow: Flow) -> bool {
                match self {
                    $(Self::$variant => [$(Flow::$flow),*].contains(&flow),)*
                }
            }

            #[cfg(feature = "server")]
            pub(crate) fn result_mode(self) -> ResultMode {
                match self {
                    $(Self::$variant => ResultMode::$result,)*
                }
            }
        }
    };
}

command_table!(define_commands);

/// The name without its `🖧`.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.api().trim_start_matches('🖧'))
    }
}
