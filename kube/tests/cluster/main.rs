//! reserv-kube against a real control plane. `make test-cluster` runs this.

mod control_plane;
mod failures;
mod guest;
mod placement;
mod rates;
mod site;
