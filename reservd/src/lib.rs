//! The daemon that owns the reservations and makes the kernel enforce them.
