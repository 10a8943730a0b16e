//! Who may do what: ACL rules, accounts, groups, and the snapshot that answers for all of them.

mod config;
mod deadline;
mod grant;
pub(crate) mod join;
mod members;
mod policy;
mod rules;
mod source;
mod visibility;

pub(crate) use config::{ANYONE, ConfigKind, RING0, check_config, check_name};
pub(crate) use deadline::Deadline;
pub(crate) use grant::{Grant, Principal, Reason};
pub(crate) use members::{Expansion, parse_delegate};
pub(crate) use policy::Policy;
pub use policy::{Operation, Rule};
pub(crate) use rules::Rules;
pub(crate) use source::{Source, Unreadable};
pub(crate) use visibility::Visibility;
