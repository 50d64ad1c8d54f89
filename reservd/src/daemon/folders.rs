//! Keeps up with what lies under the protected folders, as filesystems come and go and the configuration changes.

use super::tagger::Tagger;
use crate::broker::{Place, Plan, Protected};
use crate::config::DiskSettings;
use crate::config::protect::{Folder, Settings};
use reserv_disk::Device;
use reserv_disk::volume::{self, Part};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

/// The parts of each folder. One that cannot be found has none.
pub type Survey = Vec<(Folder, Vec<Part>, Vec<DiskSettings>, Vec<Place>)>;

/// Looks on a thread of its own, since an automount or a pool may be slow to answer.
pub fn survey(folders: Vec<Folder>) -> Receiver<Survey> {
    let (sender, receiver) = mpsc::channel();
    let one = |folder: Folder| {
        let parts = volume::parts(&folder.path).unwrap_or_default();
        let disk = |part: Option<&Part>| DiskSettings {
            path: part.map_or(&folder.path, |part| &part.anchor).clone(),
            rate: folder.rate,
            iops: None,
            protected: Some(folder.path.clone()),
            stand_in: part.and_then(Part::stand_in),
        };
        let stored = parts.iter().filter(|part| !part.is_pool);
        let mut disks: Vec<_> = stored.map(Some).map(disk).collect();
        // The search for its disk then says what is wrong.
        disks.extend(parts.is_empty().then(|| disk(None)));
        // The disks of a folder that is only watched are left as they are.
        disks.retain(|_| !folder.watch_only);
        let place = |part: &Part| Place {
            folder: part.folder.clone(),
            device: part.stand_in().or_else(|| Device::of_path(&part.anchor).ok()),
            is_watch_only: folder.watch_only,
        };
        let places = parts.iter().filter(|part| !part.is_pool).map(place).collect();
        (folder, parts, disks, places)
    };
    std::thread::spawn(move || sender.send(folders.into_iter().map(one).collect()));
    receiver
}

pub fn disks(survey: &Survey) -> Vec<DiskSettings> {
    survey.iter().flat_map(|(_, _, disks, _)| disks.clone()).collect()
}

pub struct Folders {
    protected: Arc<Protected>,
    tagger: Tagger,
    settings: Settings,
    /// How many times the settings had been read again when they were last taken.
    reloads: Option<u64>,
    is_due: bool,
    under_way: Option<Receiver<Survey>>,
}

impl Folders {
    pub fn new(protected: Arc<Protected>, tagger: Tagger) -> Self {
        Self {
            protected,
            tagger,
            settings: Settings::default(),
            reloads: None,
            is_due: true,
            under_way: None,
        }
    }

    /// Returns a survey when one has been made. Give it to [`Folders::watch`] once its disks are managed.
    pub fn look(&mut self, have_mounts_changed: bool, patience: Duration) -> Option<Survey> {
        self.tagger.keep_running();
        let (settings, reloads) = self.protected.settings();
        self.is_due |= have_mounts_changed || self.reloads != Some(reloads);
        if self.under_way.is_none() && std::mem::take(&mut self.is_due) {
            self.under_way = Some(survey(settings.folders.clone()));
            self.settings = settings;
            self.reloads = Some(reloads);
        }
        let answer = self.under_way.as_ref()?.recv_timeout(patience);
        if !matches!(answer, Err(RecvTimeoutError::Timeout)) {
            self.under_way = None;
        }
        answer.ok()
    }

    pub fn watch(&mut self, survey: Survey) {
        let tagged = survey.iter().filter(|(folder, ..)| folder.tag).flat_map(|(_, parts, ..)| parts);
        self.tagger.set_parts(tagged.filter(|part| !part.is_pool).cloned().collect());
        let places = survey.iter().flat_map(|(.., places)| places.clone()).collect();
        let parts = survey.into_iter().flat_map(|(_, parts, ..)| parts).collect();
        self.protected.set_plan(Plan { parts, places, readers: self.settings.readers.clone() });
    }
}
