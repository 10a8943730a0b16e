//! What is kept of one request: its site's counts, and its line in the access log.

use std::net::SocketAddr;

use super::log_line::LogLine;
use super::request_head::RequestHead;
use super::sites::{SiteAt, SiteCounts};
use super::state::Web;

/// As nginx has it.
const CLIENT_HAS_LEFT: u16 = 499;

/// It takes effect when it is dropped, however the request ends.
pub(crate) struct Record<'a> {
    web: &'a Web,
    counts: Option<&'a SiteCounts>,
    line: Option<LogLine>,
    pub(crate) peer: Option<SocketAddr>,
    pub(crate) status: u16,
    pub(crate) body_bytes: u64,
}

impl<'a> Record<'a> {
    /// Without a head, the request was not valid.
    pub(crate) fn begin(
        web: &'a Web,
        head: Option<&RequestHead<'_>>,
        site: Option<&SiteAt<'a>>,
        peer: Option<SocketAddr>,
    ) -> Self {
        let format = web.access_log.is_open().then(|| web.pipeline.settings().access_log_format);
        Self {
            web,
            counts: site.map(|site| &*site.counts[web.pipeline.repo.number]),
            line: format.map(|format| LogLine::begin(head, format)),
            peer,
            status: CLIENT_HAS_LEFT,
            body_bytes: 0,
        }
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        if let Some(counts) = self.counts {
            counts.responses[usize::from(self.status / 100).clamp(1, 5) - 1].add(1);
            counts.body_bytes.add(self.body_bytes);
        }
        if let Some(line) = &self.line {
            let address = self.peer.map(|peer| peer.ip().to_canonical());
            let write =
                |out: &mut Vec<u8>| line.push_to(out, address, self.status, self.body_bytes);
            self.web.access_log.append(self.web.pipeline.repo.number, write);
        }
    }
}
