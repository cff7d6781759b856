//! Authentication between agents, the operator and applications.
//!
//! Nodes and the operator are identified by their certificates, and applications by bearer tokens.

mod authority;
mod connection;
mod credentials;
mod identity;

pub use authority::{Authority, Files, new_token, token_line};
pub(crate) use connection::is_tls_error;
pub use connection::{Caller, Connection, accept};
pub use credentials::{AccessError, Credentials};
pub use identity::{Identity, Role};

/// The names of the files in an agent's folder, which are also the keys of the Secrets.
pub mod file {
    pub const AUTHORITY: &str = "ca.crt";
    pub const CERTIFICATE: &str = "tls.crt";
    pub const KEY: &str = "tls.key";
    /// An agent's list of accepted tokens. Each line has a role and a token's digest.
    pub const TOKEN_DIGESTS: &str = "token-digests";
    /// An application's bearer token.
    pub const TOKEN: &str = "token";
}
