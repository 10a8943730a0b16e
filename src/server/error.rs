use super::bind::BindError;
use crate::edge::EdgeError;
use crate::repo::StartError;
use crate::repo::maintenance::MaintenanceError;
use crate::runtime::ShardError;
use crate::store::{OpenError, UploadError};

/// Why a server could not start. The message names the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ServerError(String);

macro_rules! server_error_from {
    ($($cause:ty),*) => {$(
        impl From<$cause> for ServerError {
            fn from(cause: $cause) -> Self {
                Self(cause.to_string())
            }
        }
    )*};
}
server_error_from!(
    ShardError,
    BindError,
    StartError,
    OpenError,
    EdgeError,
    MaintenanceError,
    UploadError,
    std::io::Error,
    String
);
