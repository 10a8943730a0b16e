//! A stream of what a state gives, step by step.

use futures_util::future::BoxFuture;
use futures_util::stream::{BoxStream, StreamExt, unfold};

use crate::client::Error;

pub(super) type Steps<T> = BoxStream<'static, Result<T, Error>>;

type Step<S, T> = fn(&mut S) -> BoxFuture<'_, Result<Option<T>, Error>>;

/// It ends with `None`, or after an error. A step that has begun goes on at the next poll, so
/// nothing is lost if a reader stops waiting.
pub(super) fn steps<S: Send + 'static, T: Send + 'static>(state: S, step: Step<S, T>) -> Steps<T> {
    let next = move |state: Option<S>| async move {
        let mut state = state?;
        let item = step(&mut state).await.transpose()?;
        let state = item.is_ok().then_some(state);
        Some((item, state))
    };
    unfold(Some(state), next).fuse().boxed()
}
