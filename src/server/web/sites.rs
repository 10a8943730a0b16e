//! The sites by their hosts, with what each has served.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use foldhash::HashMap;

use crate::client::escape_name;
use crate::packet::release::RELEASE_KEY;
use crate::packet::{Layer, Selector, Verifier};
use crate::runtime::Counter;
use crate::server::settings::{Site, is_label};

const MAX_LABEL_BYTES: usize = 63;

/// One shard's counts for one site.
#[derive(Default)]
pub(super) struct SiteCounts {
    /// By the first digit of the status, from 1.
    pub(super) responses: [Counter; 5],
    pub(super) body_bytes: Counter,
}

struct HostedSite {
    site: Site,
    release_address: String,
    counts: Arc<[CachePadded<SiteCounts>]>,
}

/// By a host, or by a wildcard's without its `*`.
#[derive(Default)]
pub(crate) struct Sites(HashMap<String, HostedSite>);

/// The site that a request's host leads to.
#[derive(Clone)]
pub(crate) struct SiteAt<'s> {
    /// In lower case.
    pub(super) host: Cow<'s, str>,
    folder: Cow<'s, str>,
    /// Where its live release is, if it has one.
    pub(super) release_address: Cow<'s, str>,
    pub(super) signer: Option<Verifier>,
    pub(super) counts: &'s [CachePadded<SiteCounts>],
}

pub(crate) struct SiteTotals {
    pub(crate) responses: [u64; 5],
    pub(crate) body_bytes: u64,
}

impl Sites {
    /// A site that `before` has too keeps its counts.
    pub(super) fn new(sites: &[Site], before: &Self, shard_count: usize) -> Self {
        let hosted = |site: &Site| {
            let key = site.host.trim_start_matches('*');
            let counts = before.0.get(key).map(|before| before.counts.clone());
            let counts =
                counts.unwrap_or_else(|| (0..shard_count).map(|_| Default::default()).collect());
            let selector = Selector::from(site.signer.map_or(Layer::Any, Layer::SealBy));
            let release_address = format!("{}{RELEASE_KEY}{selector}", site.folder);
            (key.to_owned(), HostedSite { site: site.clone(), release_address, counts })
        };
        Self(sites.iter().map(hosted).collect())
    }

    /// A name's own site comes before a wildcard's.
    pub(crate) fn at(&self, host: &str) -> Option<SiteAt<'_>> {
        let host = host.strip_suffix('.').unwrap_or(host);
        let host = match host.bytes().any(|byte| byte.is_ascii_uppercase()) {
            true => Cow::Owned(host.to_ascii_lowercase()),
            false => Cow::Borrowed(host),
        };
        let (label, rest) = host.split_at(host.find('.').unwrap_or(host.len()));
        if let Some(HostedSite { site, release_address, counts }) =
            self.0.get(&*host).filter(|_| !label.is_empty())
        {
            let (host, folder) = (site.host.as_str().into(), site.folder.as_str().into());
            return Some(SiteAt {
                host,
                folder,
                release_address: release_address.into(),
                signer: site.signer,
                counts,
            });
        }
        let HostedSite { site, release_address, counts } =
            self.0.get(rest).filter(|_| is_label(label) && label.len() <= MAX_LABEL_BYTES)?;
        Some(SiteAt {
            folder: site.folder.replace('*', label).into(),
            release_address: release_address.replace('*', label).into(),
            host: host.into_owned().into(),
            signer: site.signer,
            counts,
        })
    }

    /// By each host as the settings name it.
    pub(crate) fn totals(&self) -> BTreeMap<&str, SiteTotals> {
        let totals = self.0.values().map(|HostedSite { site, counts, .. }| {
            let responses = std::array::from_fn(|class| {
                counts.iter().map(|it| it.responses[class].get()).sum()
            });
            let body_bytes = counts.iter().map(|it| it.body_bytes.get()).sum();
            (site.host.as_str(), SiteTotals { responses, body_bytes })
        });
        totals.collect()
    }
}

impl SiteAt<'_> {
    /// A name that cannot be a key is looked for where `publish --escape-names` puts it.
    pub(super) fn address(&self, file: &str) -> String {
        [&self.folder, escape_name(file).as_deref().unwrap_or(file)].concat()
    }
}
