//! Lays video out on zoned disks.
