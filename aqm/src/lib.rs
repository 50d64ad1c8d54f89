//! Queue disciplines for media, and their simulator.
