//! The GETs and HEADERS that a session has signed, since signing costs more than all the rest.

use std::collections::HashMap;

use super::Error;
use crate::wire::Command;

/// About 12,000 requests. All are forgotten when it is reached.
const MAX_BYTES: usize = 8 << 20;
/// What an entry takes beyond its bytes.
const ENTRY_BYTES: usize = 96;

type ByArgument = HashMap<Box<[u8]>, Box<[u8]>>;

#[derive(Default)]
pub(super) struct SignedReads {
    /// For GET and for HEADERS.
    requests: [ByArgument; 2],
    bytes: usize,
}

impl SignedReads {
    pub(super) fn get_or_sign(
        &mut self,
        command: Command,
        argument: &[u8],
        sign: impl FnOnce() -> Result<Vec<u8>, Error>,
    ) -> Result<Vec<u8>, Error> {
        let Some(place) = [Command::Get, Command::Headers].iter().position(|&it| it == command)
        else {
            return sign();
        };
        if let Some(request) = self.requests[place].get(argument) {
            return Ok(request.to_vec());
        }
        let request = sign()?;
        if self.bytes >= MAX_BYTES {
            *self = Self::default();
        }
        self.bytes += argument.len() + request.len() + ENTRY_BYTES;
        self.requests[place].insert(argument.into(), request[..].into());
        Ok(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_read_is_sent_again_and_memory_has_a_bound() {
        let (mut reads, mut count) = (SignedReads::default(), 0);
        let mut send = |command, argument: &[u8]| {
            count += 1;
            reads.get_or_sign(command, argument, || Ok(vec![count; MAX_BYTES / 4])).unwrap()[0]
        };
        let commands = [Command::Get, Command::Headers, Command::List];
        assert_eq!(
            [commands, commands].map(|all| all.map(|it| send(it, b"a"))),
            [[1, 2, 3], [1, 2, 6]]
        );
        assert_eq!(
            [b"b", b"c", b"a", b"d", b"a"].map(|it| send(Command::Get, it)),
            [7, 8, 1, 10, 11]
        );
    }
}
