//! The names and metadata of the objects that belong to one run.

use kube::ResourceExt;
use kube::api::ObjectMeta;

use crate::fetch::Key;
use crate::k8s::{controlled_by, map, partial};
use crate::names;

/// One generation of a Scenario or an Analysis. It owns all objects of its run, so Kubernetes
/// deletes them with it, whatever state they are in.
pub struct Owner {
    pub kind: String,
    pub key: Key,
    pub uid: String,
    pub generation: i64,
}

impl Owner {
    /// A different `content` gives a different name, so no object ever has to be edited.
    pub fn object_name(&self, role: &str, content: &str) -> String {
        let identity = format!("{}/{}/{role}/{content}", self.uid, self.generation);
        names::run_object_name(&self.key.name, role, &identity)
    }

    /// The name of the index of one shard's results, or with `None`, of the final results.
    pub fn index_name(&self, shard: Option<usize>) -> String {
        let role = shard.map_or("results".into(), |shard| format!("shard-{shard}"));
        self.object_name(&role, "")
    }

    pub fn metadata(&self, name: &str) -> ObjectMeta {
        let kind_label = format!("{}/{}", leafward_api::GROUP, self.kind.to_lowercase());
        partial!(ObjectMeta {
            name: name,
            labels: map([
                (names::MANAGED_BY_LABEL, names::MANAGER),
                (names::NAME_LABEL, "leafward"),
                (&kind_label, &names::label_value(&self.key.name)),
                (names::OWNER_LABEL, &self.uid),
                (names::GENERATION_LABEL, &self.generation.to_string()),
            ]),
            owner_references: controlled_by(&self.kind, &self.key.name, &self.uid),
        })
    }

    /// Whether the object was made for this generation, and not for an earlier one.
    pub fn is_current(&self, object: &impl ResourceExt) -> bool {
        object.labels().get(names::GENERATION_LABEL) == Some(&self.generation.to_string())
    }
}
