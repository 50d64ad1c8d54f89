//! The socket protocol of reservd, and a blocking client.
