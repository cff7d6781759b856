//! The errors of running shapes. An error in parsing them is a `TextError`.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InferError {
    #[error("the rules take more than {0} steps; look for patterns that share no variable")]
    TooMuchWork(u64),
    #[error(
        "shapes or functions call each other more than {0} deep; look for a recursion with no end"
    )]
    TooDeep(usize),
    #[error("the rules build a string of more than {0} bytes")]
    TooLong(usize),
    #[error("a SPARQL constraint of {0} reports ?failure")]
    Failure(String),
    #[error("a query failed: {0}")]
    Query(String),
}
