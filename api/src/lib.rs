//! The resource kinds and their validation.
