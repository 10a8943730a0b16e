//! Web sites, from `hppr deploy` to a browser: releases, their rules, HTTPS, HTTP/2 and the access log.

#[path = "../support/mod.rs"]
mod support;
#[allow(dead_code)]
#[path = "../cli/tool.rs"]
mod tool;

mod access_log;
mod certificates;
mod clients;
mod deploy;
mod edges;
mod fetch;
mod frames;
mod history;
mod http2;
mod https;
mod rules;
mod serving;
mod site;
mod switching;
