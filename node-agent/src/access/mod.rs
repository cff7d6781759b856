//! The agent's certificate files, and the check of what each caller may do.

mod folder;
mod gate;

pub use folder::CertificateFolder;
pub(crate) use gate::guard;
