//! Helpers for building Kubernetes objects, and for sending requests to the API server.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};

use futures::{StreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::{Api, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::names;

/// The most requests that one reconciler has open at the API server.
pub const CONCURRENT_REQUESTS: usize = 8;

/// A struct literal that leaves the other fields at their defaults, and converts each value with
/// [`IntoField`]. Nearly every field of a Kubernetes struct is an `Option`.
macro_rules! partial {
    ($type:ident { $($field:ident: $value:expr),* $(,)? }) => {{
        #[allow(clippy::needless_update, reason = "some uses give every field")]
        $type { $($field: $crate::k8s::IntoField::into_field($value),)* ..Default::default() }
    }};
}
pub(crate) use partial;

/// Wraps a value in `Some` and copies a `&str`, where the field's type asks for that.
pub trait IntoField<T> {
    fn into_field(self) -> T;
}

impl<T> IntoField<T> for T {
    fn into_field(self) -> T {
        self
    }
}

impl<T> IntoField<Option<T>> for T {
    fn into_field(self) -> Option<T> {
        Some(self)
    }
}

impl IntoField<String> for &str {
    fn into_field(self) -> String {
        self.to_owned()
    }
}

impl IntoField<Option<String>> for &str {
    fn into_field(self) -> Option<String> {
        Some(self.to_owned())
    }
}

/// A namespaced kind whose type is known at compile time.
pub trait Kind:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned
{
}

impl<K: Clone + Debug + DeserializeOwned> Kind for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
{
}

/// Builds labels, annotations or the like.
pub fn map<const N: usize>(entries: [(&str, &str); N]) -> BTreeMap<String, String> {
    let owned = entries.map(|(key, value)| (key.to_owned(), value.to_owned()));
    owned.into()
}

/// The owner references of an object that one of our resources controls.
pub fn controlled_by(kind: &str, name: &str, uid: &str) -> Vec<OwnerReference> {
    vec![partial!(OwnerReference {
        api_version: leafward_api::API_VERSION,
        kind: kind,
        name: name,
        uid: uid,
        controller: true,
    })]
}

/// Returns the API server's message or the root cause, without the debug dump that `kube` adds.
pub fn describe_error(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => leafward_client::transport::root_cause(other),
    }
}

/// For `map_err`: words a failed request as "cannot ACTION: CAUSE".
pub fn cannot(action: impl Display) -> impl FnOnce(kube::Error) -> String {
    move |error| format!("cannot {action}: {}", describe_error(&error))
}

/// Runs [`CONCURRENT_REQUESTS`] at a time, and returns the results in the order of the requests.
pub async fn send_all<T>(requests: Vec<impl Future<Output = T>>) -> Vec<T> {
    let results = stream::iter(requests).buffered(CONCURRENT_REQUESTS);
    results.collect().await
}

pub fn post_params() -> PostParams {
    partial!(PostParams {
        field_manager: names::MANAGER
    })
}

/// Creates the object. An object of that name that already exists is left unchanged.
pub async fn create<K: Kind + Serialize>(api: &Api<K>, object: &K) -> Result<(), String> {
    let action = format!("create {} {}", K::kind(&()), object.name_any());
    match api.create(&post_params(), object).await {
        Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(()),
        result => result.map(drop).map_err(cannot(action)),
    }
}

/// Deletes the object. It is no failure if the object is gone, or another uid has its name.
pub async fn delete<K: Kind>(api: &Api<K>, name: &str, uid: &str) -> Result<(), String> {
    let params = DeleteParams::background().preconditions(partial!(Preconditions { uid: uid }));
    let action = format!("delete {} {name}", K::kind(&()));
    match api.delete(name, &params).await {
        Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
        result => result.map(drop).map_err(cannot(action)),
    }
}
