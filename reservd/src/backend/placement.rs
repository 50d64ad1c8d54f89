//! Making leaves, and moving processes into and out of them.

use crate::cgroup::Place;
use crate::host::process::Process;
use anyhow::Result;

/// A leaf has one [`Place`] in each cgroup hierarchy. Any of these calls can wait for the kernel's cgroup lock, so
/// none is made under a lock that a tick or a `stat` needs.
pub trait Placement: Send + Sync {
    /// The group that a process is in, in each hierarchy.
    fn locate(&self, process: Process) -> Result<Vec<String>>;
    /// The groups by which a process can be held back and weighed without being moved.
    fn places_of(&self, process: Process) -> Result<Vec<Place>>;
    /// Another manager's group at `path`, with the controllers that a leaf has.
    fn places_at(&self, path: &str) -> Result<Vec<Place>>;

    /// The name of the leaf that one of these groups is, if it is one.
    fn leaf_name<'a>(&self, paths: &'a [String]) -> Option<&'a str>;
    fn members(&self, places: &[Place]) -> Vec<i32>;
    fn origins_exist(&self, places: &[Place]) -> bool;
    /// Whether cached writes are charged to the process that made them, and not to the one that flushes them.
    fn follows_writers(&self) -> bool;

    /// Makes the leaf `name` for processes from `origins`, with their limits.
    fn make_leaf(&self, name: &str, origins: Vec<String>) -> Result<Vec<Place>>;
    /// Moves a process of the user `uid` into a leaf. If that fails it is put back at `from`.
    fn move_in(&self, process: Process, uid: u32, from: &[String], to: &[Place]) -> Result<()>;
    /// Returns a leaf's processes to their origins, and removes it. False if some would not leave.
    fn remove_leaf(&self, places: &[Place]) -> bool;

    /// Follows changes to the limits of a leaf's origins, and returns where the leaf now belongs.
    fn copy_limits(&self, name: &str, places: &[Place]) -> Result<Vec<Place>>;
    /// Takes a leaf's processes to where [`Placement::copy_limits`] has said.
    fn relocate(&self, uid: u32, from: &[Place], to: &[Place]);
    /// Freezes a leaf while its origin is frozen, and thaws it afterwards.
    fn follow_freezer(&self, places: &[Place]) -> Result<()>;

    /// Removes the groups that were kept only for the sake of origins that have since gone.
    fn remove_spent_mirrors(&self);
    /// Removes the groups that lead to none of `leaves`.
    fn remove_orphans(&self, leaves: &[&[Place]]);
    /// Removes all that is left, and restores every setting that was changed.
    fn close(&self);
}
