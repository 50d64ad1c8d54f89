//! The broker that reserves for unmodified programs.
