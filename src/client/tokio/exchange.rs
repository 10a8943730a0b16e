//! EXCHANGE: many packets for one request, in both directions at once.

use super::Client;
use crate::client::{Error, ExchangeItem, Transfer};
use crate::packet::{Packet, Tai, Urc};
use crate::wire::Command;
use crate::wire::session::{Exchange, ExchangeEvent, MAX_ITEMS};

impl Client {
    /// Fetches and stores any number of packets on a connection of its own, and says what became of
    /// each item. `load` and `receive` are as for the [blocking one](crate::client::Client::exchange).
    pub async fn exchange<L, R>(
        &self,
        items: &[ExchangeItem],
        mut load: impl FnMut(Urc) -> L,
        mut receive: impl FnMut(Urc, Packet) -> R,
    ) -> Result<Vec<Transfer>, Error>
    where
        L: Future<Output = Result<Packet, Error>>,
        R: Future<Output = Result<(), Error>>,
    {
        items.iter().try_for_each(ExchangeItem::check)?;
        let (mut driver, mut transfers) = (self.driver_for(Command::Exchange).await?, Vec::new());
        for items in items.chunks(MAX_ITEMS) {
            let mut exchange = Exchange::start(&mut driver.session, items, Tai::now())?;
            loop {
                match driver.wait_for(|session| exchange.poll(session)).await? {
                    ExchangeEvent::Wanted(address) => {
                        let packet = load(address.clone()).await?;
                        exchange.send(&mut driver.session, &packet)?;
                    }
                    ExchangeEvent::Received(address, packet) => {
                        receive(address.clone(), packet).await?
                    }
                    ExchangeEvent::Finished(finished) => break transfers.extend(finished),
                }
            }
        }
        Ok(transfers)
    }

    /// Each request gets a connection, since closing that is the only way to decline an upload.
    pub(super) async fn probe(&self, addresses: &[Urc]) -> Result<Vec<Transfer>, Error> {
        let mut transfers = Vec::new();
        for addresses in addresses.chunks(MAX_ITEMS) {
            let items = Vec::from_iter(addresses.iter().cloned().map(ExchangeItem::Have));
            let mut driver = self.driver_for(Command::Exchange).await?;
            let mut probe = Exchange::probe(&mut driver.session, &items, Tai::now())?;
            match driver.wait_for(|session| probe.poll(session)).await? {
                ExchangeEvent::Finished(verdicts) => transfers.extend(verdicts),
                _ => return Err(Error::input("a probe moves no packets")),
            }
        }
        Ok(transfers)
    }
}
