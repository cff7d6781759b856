//! The identities that certificates prove, and the roles that tokens grant.

use std::fmt;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;

const OPERATOR_URI: &str = "leafward://operator";
const NODE_URI_PREFIX: &str = "leafward://node/";

/// The holder of a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identity {
    Operator,
    Node(Arc<str>),
}

impl Identity {
    pub fn uri(&self) -> String {
        match self {
            Identity::Operator => OPERATOR_URI.to_owned(),
            Identity::Node(name) => format!("{NODE_URI_PREFIX}{name}"),
        }
    }

    /// Returns the identity that the certificate claims. The handshake verifies the claim.
    pub(super) fn of(certificate: &CertificateDer<'_>) -> Option<Identity> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        certificate.valid_uri_names().find_map(|uri| match uri {
            OPERATOR_URI => Some(Identity::Operator),
            _ => Some(Identity::Node(uri.strip_prefix(NODE_URI_PREFIX)?.into())),
        })
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Identity::Operator => f.write_str("the operator"),
            Identity::Node(name) => write!(f, "node {name}"),
        }
    }
}

/// The TLS server name of a node. It does not depend on the node's address, so no other node can
/// answer in its place.
pub(super) fn server_name(node: &str) -> String {
    format!("{node}.node.leafward.internal")
}

/// The holder of a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// May only send readings.
    Sender,
    /// May only read events, status and knowledge.
    Reader,
}

impl Role {
    pub const ALL: [Role; 2] = [Role::Sender, Role::Reader];

    pub fn as_str(self) -> &'static str {
        match self {
            Role::Sender => "sender",
            Role::Reader => "reader",
        }
    }
}
