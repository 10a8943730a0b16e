//! One page of an origin's listing.

use crate::client::{Client, Error};
use crate::edge::error::is_shut_out;
use crate::packet::Version;
use crate::repo::{Listing, Page, PageRequest};
use crate::wire::Command;
use crate::wire::session::version_under;

pub(super) fn fetch_page(origin: &mut Client, request: &PageRequest) -> Result<Page, Error> {
    let PageRequest { listing, prefix, after, limit } = request;
    if *listing == Listing::Versions {
        let after = (!after.is_empty()).then(|| after.parse()).transpose().map_err(Error::Input)?;
        let (versions, has_more) = origin.version_page(prefix, after.as_ref())?;
        return Ok(Page { rows: versions.iter().map(Version::to_string).collect(), has_more });
    }
    let mut argument = prefix.to_string();
    if origin.has_extension("paging")? {
        argument += &format!("\nLimit: {limit}");
        if !after.is_empty() {
            argument += &format!("\nAfter: {}", if after == "/" { "//" } else { after });
        }
    }
    let command = if *listing == Listing::Tips { Command::Tips } else { Command::List };
    let reply = match origin.call(command, argument.as_bytes()) {
        Err(error) if error.is_absent() && !is_shut_out(&error) => return Ok(Page::default()),
        reply => reply?,
    };
    let checked = |row: &str| match (command, row) {
        (Command::Tips, _) => version_under(prefix, row).map(|version| version.to_string()),
        (_, "//") => Ok("/".into()),
        _ => Ok(row.into()),
    };
    let mut rows = reply.rows()?.map(checked).collect::<Result<Vec<String>, _>>()?;
    rows.retain(|row| row > after);
    rows.sort();
    let has_more = reply.header("More").is_some();
    if has_more && rows.is_empty() {
        return Err(Error::WrongAnswer("its pages do not advance".into()));
    }
    Ok(Page { rows, has_more })
}
