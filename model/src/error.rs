//! The one error type of a request: what kind of refusal it is, and why.

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    /// For a refusal: the largest amount that would have been admitted, in base units.
    pub fits: Option<u64>,
}

/// Each kind's value is the Linux errno that reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum ErrorKind {
    NotFound = 2,
    /// The kernel or the state directory would not take the change.
    Failed = 5,
    NotYours = 13,
    Busy = 16,
    Exists = 17,
    Invalid = 22,
    /// Refused by admission.
    NoRoom = 28,
    /// The file has no requirement, or the descriptor has no queue.
    NoRequirement = 61,
    TooLarge = 90,
    Unenforceable = 95,
    OverQuota = 122,
}

impl ErrorKind {
    pub fn because(self, message: impl Into<String>) -> Error {
        Error { kind: self, message: message.into(), fits: None }
    }
}

impl Error {
    pub fn fitting(self, amount: u64) -> Self {
        Self { fits: Some(amount), ..self }
    }

    pub fn errno(&self) -> i32 {
        self.kind as i32
    }

    /// Whether the same request could succeed once others let go.
    pub fn is_refusal(&self) -> bool {
        matches!(self.kind, ErrorKind::NoRoom | ErrorKind::OverQuota)
    }
}
