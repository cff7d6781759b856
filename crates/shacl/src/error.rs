//! What can go wrong in reading shapes, and in running them.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InferError {
    #[error("the rules take more than {0} steps; look for patterns that share no variable")]
    TooMuchWork(u64),
    #[error(
        "shapes or functions call each other more than {0} deep; look for a recursion with no end"
    )]
    TooDeep(usize),
    #[error("the rules make a text of more than {0} bytes")]
    TooLong(usize),
    #[error("a SPARQL constraint of {0} reports ?failure")]
    Failure(String),
    #[error("a query failed: {0}")]
    Query(String),
}
