//! EXCHANGE: a list of items, a verdict on each, the packets, and a report on each that moved.

use std::collections::VecDeque;
use std::mem;

use super::{Error, Reply, Session};
use crate::packet::{Kind, NullPacket, Packet, Tai, Urc};
use crate::wire::{Command, Refusal};

/// The most items in one request.
pub(crate) const MAX_ITEMS: usize = 1024;

/// One line of an EXCHANGE.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExchangeItem {
    /// Asks for the packet at a versioned coordinate, or with a hash.
    Need(Urc),
    /// Offers the packet at a versioned coordinate, or the Blob with a hash.
    Have(Urc),
}

/// What became of an [`ExchangeItem`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Transfer {
    /// It came and passed every check, or it went and is durable.
    Moved,
    /// It was offered, and the repository has it already.
    Present,
    /// The repository lacks what was asked for, or its rules say no.
    Denied,
    /// It came and failed a check, or it went and was refused.
    Failed(Error),
}

impl ExchangeItem {
    /// Refuses an address that its kind of line cannot have.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.line().map(drop)
    }

    fn address(&self) -> &Urc {
        let (Self::Need(address) | Self::Have(address)) = self;
        address
    }

    fn line(&self) -> Result<String, Error> {
        match self {
            Self::Need(address @ Urc::Name(_, selector))
            | Self::Have(address @ Urc::Name(_, selector))
                if selector.hash.is_none() =>
            {
                Err(Error::input(format!("{address} is not a versioned coordinate")))
            }
            Self::Have(Urc::Hash(hash)) if hash.kind != Kind::Blob => {
                Err(Error::input(format!("{hash} has to be offered by its versioned coordinate")))
            }
            Self::Need(address) => Ok(format!("NEED {address}\n")),
            Self::Have(address) => Ok(format!("HAVE {address}\n")),
        }
    }
}

/// What an [`Exchange`] has for its driver.
#[derive(Debug)]
pub(crate) enum ExchangeEvent<'a> {
    /// There is room for this packet. It is asked for until [`Exchange::send`] gets it.
    Wanted(&'a Urc),
    /// A packet has come, and passed every check.
    Received(&'a Urc, Packet),
    /// What became of each item. This is the last event.
    Finished(Vec<Transfer>),
}

enum Phase {
    /// Waits for the verdicts.
    Negotiating,
    /// Waits for the verdicts, and moves nothing.
    Probing,
    Transferring,
}

/// One request of at most [`MAX_ITEMS`] items.
pub(crate) struct Exchange<'a> {
    items: &'a [ExchangeItem],
    phase: Phase,
    transfers: Vec<Transfer>,
    /// The indexes of the items that the server has agreed to move.
    agreed: Vec<usize>,
    to_receive: VecDeque<usize>,
    to_send: VecDeque<usize>,
}

impl<'a> Exchange<'a> {
    pub(crate) fn start(
        session: &mut Session,
        items: &'a [ExchangeItem],
        now: Tai,
    ) -> Result<Self, Error> {
        let lines = items.iter().map(ExchangeItem::line).collect::<Result<String, _>>()?;
        session.reserve(Command::Exchange, lines.as_bytes(), now)?;
        Ok(Self {
            items,
            phase: Phase::Negotiating,
            transfers: Vec::new(),
            agreed: Vec::new(),
            to_receive: VecDeque::new(),
            to_send: VecDeque::new(),
        })
    }

    /// Finishes with the verdicts, where [`Transfer::Moved`] is an item that would move. The
    /// server then waits for its packet, and the only way to decline is to drop the connection.
    pub(crate) fn probe(
        session: &mut Session,
        items: &'a [ExchangeItem],
        now: Tai,
    ) -> Result<Self, Error> {
        Ok(Self { phase: Phase::Probing, ..Self::start(session, items, now)? })
    }

    pub(crate) fn poll(
        &mut self,
        session: &mut Session,
    ) -> Result<Option<ExchangeEvent<'a>>, Error> {
        if matches!(self.phase, Phase::Transferring) {
            return self.poll_transfer(session);
        }
        let reply = session.poll_reply().inspect_err(|error| {
            if error.refusal_kind().is_some() {
                session.release();
            }
        });
        let Some(reply) = reply? else { return Ok(None) };
        self.transfers = verdicts(&reply, self.items)?;
        self.agreed = (0..self.items.len()).filter(|&at| self.transfers[at].is_moved()).collect();
        if self.agreed.is_empty() {
            session.release();
        } else if matches!(self.phase, Phase::Negotiating) {
            (self.to_receive, self.to_send) =
                self.agreed.iter().partition(|&&index| self.is_need(index));
            self.phase = Phase::Transferring;
            return self.poll_transfer(session);
        }
        Ok(Some(ExchangeEvent::Finished(mem::take(&mut self.transfers))))
    }

    /// Takes the packet that [`ExchangeEvent::Wanted`] asked for.
    pub(crate) fn send(&mut self, session: &mut Session, packet: &Packet) -> Result<(), Error> {
        let index = self.to_send.pop_front().ok_or_else(|| Error::input("no packet is wanted"))?;
        let address = self.items[index].address();
        if !address.matches(&packet.head()) {
            let loaded = packet.hash();
            return Err(Error::input(format!("{address} was offered, and {loaded} loaded")));
        }
        session.buffers.queue(packet.bytes().to_vec());
        Ok(())
    }

    fn poll_transfer(&mut self, session: &mut Session) -> Result<Option<ExchangeEvent<'a>>, Error> {
        if let Some(&index) = self.to_send.front().filter(|_| session.buffers.has_room()) {
            return Ok(Some(ExchangeEvent::Wanted(self.items[index].address())));
        }
        while let Some(bytes) = session.buffers.poll_packet()? {
            if NullPacket::starts(&bytes) {
                self.read_report(&Reply::check(bytes)?, session.buffers.is_sending())?;
                session.release();
                return Ok(Some(ExchangeEvent::Finished(mem::take(&mut self.transfers))));
            }
            let index = self.to_receive.pop_front();
            let index = index.ok_or_else(|| wrong("has more packets than it promised"))?;
            let address = self.items[index].address();
            match Reply::check_packet(bytes).and_then(|reply| reply.into_packet(address)) {
                Ok(packet) => return Ok(Some(ExchangeEvent::Received(address, packet))),
                Err(error) => self.transfers[index] = Transfer::Failed(error),
            }
        }
        Ok(None)
    }

    fn read_report(&mut self, report: &Reply, is_sending: bool) -> Result<(), Error> {
        let mut rows = report.rows()?;
        let is_early = !self.to_receive.is_empty() || !self.to_send.is_empty() || is_sending;
        if is_early || rows.next() != Some("FIN") {
            return Err(wrong("ends before its packets do"));
        }
        for &index in &self.agreed {
            match row_of(&self.items[index], rows.next())? {
                ("OK", "") => {}
                ("FAIL", reason) if !self.is_need(index) => {
                    let refusal = Refusal::from_reason(reason);
                    self.transfers[index] = Transfer::Failed(Error::Refused(refusal));
                }
                _ => return Err(no_row(&self.items[index])),
            }
        }
        rows.next().map_or(Ok(()), |_| Err(wrong("has more rows than items")))
    }

    fn is_need(&self, index: usize) -> bool {
        matches!(self.items[index], ExchangeItem::Need(_))
    }
}

impl Transfer {
    pub(crate) fn is_moved(&self) -> bool {
        matches!(self, Self::Moved)
    }
}

fn verdicts(reply: &Reply, items: &[ExchangeItem]) -> Result<Vec<Transfer>, Error> {
    let mut rows = reply.rows()?;
    let state = rows.next();
    let verdict = |item: &ExchangeItem| match (item, row_of(item, rows.next())?) {
        (ExchangeItem::Need(_), ("SEND", "")) | (ExchangeItem::Have(_), ("RECV", "")) => {
            Ok(Transfer::Moved)
        }
        (ExchangeItem::Have(_), ("HAVE", "")) => Ok(Transfer::Present),
        (_, ("DENY", "")) => Ok(Transfer::Denied),
        _ => Err(no_row(item)),
    };
    let verdicts = items.iter().map(verdict).collect::<Result<Vec<_>, _>>()?;
    let expected = if verdicts.iter().any(Transfer::is_moved) { "PENDING" } else { "FIN" };
    if state != Some(expected) || rows.next().is_some() {
        return Err(wrong(format!("is not {expected} and a row for each item")));
    }
    Ok(verdicts)
}

/// The word before the item and the text after it. An item may hold spaces.
fn row_of<'r>(item: &ExchangeItem, row: Option<&'r str>) -> Result<(&'r str, &'r str), Error> {
    let parts = || {
        let (word, rest) = row?.split_once(' ')?;
        let rest = rest.strip_prefix(&item.address().to_string())?;
        Some((word, if rest.is_empty() { rest } else { rest.strip_prefix(' ')? }))
    };
    parts().ok_or_else(|| no_row(item))
}

fn no_row(item: &ExchangeItem) -> Error {
    wrong(format!("has no valid row for {}", item.address()))
}

fn wrong(fault: impl std::fmt::Display) -> Error {
    Error::WrongAnswer(format!("its EXCHANGE {fault}"))
}
