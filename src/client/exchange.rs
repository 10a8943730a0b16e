//! EXCHANGE: many packets for one request, in both directions at once.

use super::{Client, Error, ExchangeItem, Transfer};
use crate::packet::{Packet, Tai, Urc};
use crate::wire::Command;
use crate::wire::session::{Exchange, ExchangeEvent, MAX_ITEMS, Session};

impl Client {
    /// Fetches and stores any number of packets, and says what became of each item, in order.
    ///
    /// `load` is called for each offered packet that the repository wants, and `receive` with
    /// each packet that has passed its checks. One packet for each direction is in memory.
    /// An error from either ends the call. The packets that had moved by then stay where they are.
    pub fn exchange(
        &mut self,
        items: &[ExchangeItem],
        mut load: impl FnMut(&Urc) -> Result<Packet, Error>,
        mut receive: impl FnMut(&Urc, Packet) -> Result<(), Error>,
    ) -> Result<Vec<Transfer>, Error> {
        items.iter().try_for_each(ExchangeItem::check)?;
        let mut transfers = Vec::with_capacity(items.len());
        for items in items.chunks(MAX_ITEMS) {
            let start = |session: &mut _| Exchange::start(session, items, Tai::now());
            transfers.extend(self.run_exchange(start, &mut load, &mut receive)?);
        }
        Ok(transfers)
    }

    /// Whether each version is present and readable. Nothing is uploaded.
    #[cfg(feature = "server")]
    pub(crate) fn offers(
        &mut self,
        versions: &[crate::packet::Version],
    ) -> Result<Vec<bool>, Error> {
        let addresses = Vec::from_iter(versions.iter().cloned().map(Urc::from));
        let verdicts = self.probe(&addresses)?;
        let mut offers = Vec::from_iter(verdicts.iter().map(|it| matches!(it, Transfer::Present)));
        // A writer is also asked for what is there and damaged.
        let wanted =
            Vec::from_iter((0..versions.len()).filter(|&index| verdicts[index].is_moved()));
        let heads = self.headers_many(wanted.iter().map(|&index| addresses[index].clone()));
        for (&index, head) in wanted.iter().zip(heads) {
            offers[index] = match head {
                Err(error) if error.affects_all_requests() => return Err(error),
                Err(error) => !error.is_denial(),
                Ok(_) => true,
            };
        }
        Ok(offers)
    }

    /// What would become of each version or Blob if it were offered. Nothing is uploaded.
    pub(super) fn probe(&mut self, addresses: &[Urc]) -> Result<Vec<Transfer>, Error> {
        let mut all = Vec::with_capacity(addresses.len());
        for addresses in addresses.chunks(MAX_ITEMS) {
            let items = Vec::from_iter(addresses.iter().cloned().map(ExchangeItem::Have));
            let start = |session: &mut _| Exchange::probe(session, &items, Tai::now());
            let load = |_: &_| Err(Error::input("a probe sends no packets"));
            all.extend(self.run_exchange(start, load, |_, _| Ok(()))?);
        }
        Ok(all)
    }

    fn run_exchange<'a>(
        &mut self,
        start: impl FnOnce(&mut Session) -> Result<Exchange<'a>, Error>,
        mut load: impl FnMut(&Urc) -> Result<Packet, Error>,
        mut receive: impl FnMut(&Urc, Packet) -> Result<(), Error>,
    ) -> Result<Vec<Transfer>, Error> {
        let driver = self.driver_for(Command::Exchange)?;
        let transfers = start(&mut driver.session).and_then(|mut exchange| {
            loop {
                match driver.wait_for(|session| exchange.poll(session))? {
                    ExchangeEvent::Wanted(address) => {
                        exchange.send(&mut driver.session, &load(address)?)?;
                    }
                    ExchangeEvent::Received(address, packet) => receive(address, packet)?,
                    ExchangeEvent::Finished(transfers) => return Ok(transfers),
                }
            }
        });
        if !driver.session.is_reusable() {
            self.disconnect();
        }
        transfers
    }
}
