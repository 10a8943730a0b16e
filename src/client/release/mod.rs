//! Releases of a site, for the `hppr` tool. It may change in any release of this package.

#[cfg(feature = "cli")]
mod compress;
mod contents;
#[cfg(feature = "cli")]
mod deploy;
#[cfg(feature = "cli")]
mod diff;
mod fetch;
#[cfg(feature = "cli")]
mod groups;
mod history;
#[cfg(feature = "cli")]
mod listings;
#[cfg(feature = "cli")]
mod reading;
#[cfg(feature = "cli")]
mod rollback;
#[cfg(feature = "cli")]
mod scan;
#[cfg(feature = "cli")]
mod switch;
#[cfg(feature = "cli")]
mod upload;

#[cfg(feature = "cli")]
pub use deploy::{DeployOptions, Deployed};
#[cfg(feature = "cli")]
pub use diff::{Change, Difference};
pub use history::ReleaseRow;
#[cfg(feature = "cli")]
pub use switch::{SwitchOptions, Switched};
