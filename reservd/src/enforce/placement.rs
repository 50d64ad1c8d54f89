//! Leaves as cgroups, each with a stand-in in the systemd unit that its processes come from.

use crate::backend::Placement;
use crate::cgroup::hierarchy::within;
use crate::cgroup::undo::Undo;
use crate::cgroup::{Groups, HOME_SCOPE, Place};
use crate::host::process::Process;
use crate::systemd::stand_in;
use anyhow::Result;
use std::sync::Arc;

pub struct CgroupPlacement(pub Arc<Groups>);

impl Placement for CgroupPlacement {
    fn locate(&self, process: Process) -> Result<Vec<String>> {
        self.0.locate(process)
    }

    fn places_of(&self, process: Process) -> Result<Vec<Place>> {
        self.0.places_of(process)
    }

    fn places_at(&self, path: &str) -> Result<Vec<Place>> {
        self.0.places_at(path)
    }

    fn leaf_name<'a>(&self, paths: &'a [String]) -> Option<&'a str> {
        paths.iter().find(|path| within(path, &self.0.home.base))?.rsplit('/').next()
    }

    fn members(&self, places: &[Place]) -> Vec<i32> {
        self.0.members(places)
    }

    fn origins_exist(&self, places: &[Place]) -> bool {
        self.0.origins_exist(places)
    }

    fn follows_writers(&self) -> bool {
        self.0.with("io").is_some()
    }

    fn make_leaf(&self, name: &str, origins: Vec<String>) -> Result<Vec<Place>> {
        self.0.make_leaf(name, origins)
    }

    fn move_in(&self, process: Process, uid: u32, from: &[String], to: &[Place]) -> Result<()> {
        let is_first = self.0.members(to).is_empty();
        let mut places = self.0.hierarchies.iter().zip(to).filter(|_| is_first);
        let _arrival = places.find_map(|(hierarchy, place)| stand_in::start_for(hierarchy, place, uid));
        self.0.move_in(process, from, to)
    }

    fn remove_leaf(&self, places: &[Place]) -> bool {
        self.0.remove_leaf(places)
    }

    fn copy_limits(&self, name: &str, places: &[Place]) -> Result<Vec<Place>> {
        self.0.copy_limits(name, places)
    }

    fn relocate(&self, uid: u32, from: &[Place], to: &[Place]) {
        for (hierarchy, (from, to)) in self.0.hierarchies.iter().zip(from.iter().zip(to)) {
            if from != to {
                let _arrival = stand_in::start_for(hierarchy, to, uid);
                self.0.relocate(hierarchy, from, to);
            }
        }
    }

    fn follow_freezer(&self, places: &[Place]) -> Result<()> {
        self.0.follow_freezer(places)
    }

    fn remove_spent_mirrors(&self) {
        self.0.remove_spent_mirrors();
    }

    fn remove_orphans(&self, leaves: &[&[Place]]) {
        self.0.remove_orphans(leaves);
    }

    fn close(&self) {
        Undo::restore_all_but(&self.0.live, |scope| scope == HOME_SCOPE);
        self.0.close();
    }
}
