//! The reservations that the configuration makes: at start, or when their disk comes.

use crate::config::ReservationSettings;
use crate::engine::{Engine, New};
use anyhow::{Context, Result, anyhow, ensure};
use reserv_client::protocol::Holder;
use reserv_disk::presence::{self, Presence};
use reserv_disk::volume;
use reserv_model::{Caller, Id, Kind, Share, ceiling};
use std::path::Path;

/// Makes or updates each of them. The daemon holds them, so they go when the configuration no longer names them.
///
/// Unless `has_all_disks`, those whose resource is not there are returned, for when a disk has come.
pub fn apply(
    engine: &Engine,
    presets: Vec<ReservationSettings>,
    has_all_disks: bool,
) -> Result<Vec<ReservationSettings>> {
    let holder = Holder { pid: std::process::id() as i32, uid: 0, program: "reservd".into(), file: None };
    let blame = |path: &str| format!("cannot make the configured reservation {path}");
    let mut wanted = Vec::new();
    let mut waiting = Vec::new();
    for preset in presets {
        let is_there = |path: &String| {
            let state = engine.state();
            Path::new(path)
                .ancestors()
                .any(|above| above.to_str().is_some_and(|above| state.find(above).is_ok()))
        };
        match path_of(&preset) {
            Ok(path) if has_all_disks || is_there(&path) => wanted.push((path, preset)),
            Err(error) if has_all_disks => return Err(error.context(blame(&preset.path))),
            _ => waiting.push(preset),
        }
    }
    wanted.sort_by(|a, b| a.0.cmp(&b.0));
    let mut shares = Vec::new();
    let mut made = Vec::new();
    for (path, preset) in &wanted {
        let (id, share) = make(engine, &holder, path, preset).with_context(|| blame(path))?;
        shares.extend(share.map(|share| (path, id, share)));
        made.push((path, id, &preset.ceiling));
    }
    // Shares that shrink go first, children before parents; those that grow then find room, parents first.
    let (shrinking, growing): (Vec<_>, Vec<_>) =
        shares.into_iter().partition(|(_, id, share)| share.min < engine.state().tree.share(*id).min);
    for (path, id, share) in shrinking.into_iter().rev().chain(growing) {
        engine.set_share(&Caller::root(), &holder, id, share).with_context(|| blame(path))?;
    }
    for (path, id, written) in made {
        let unit = engine.state().kind_of(id)?.unit();
        let ceiling = written.as_ref().map_or(Ok(None), |written| ceiling::parse(&written.0, unit));
        ceiling.and_then(|ceiling| engine.configure(id, ceiling)).with_context(|| blame(path))?;
    }
    Ok(waiting)
}

fn path_of(preset: &ReservationSettings) -> Result<String> {
    let disk = preset.disk.as_deref().map(|path| match presence::locate(path, None) {
        Ok(Presence::Present { device, .. }) => Ok(device),
        Ok(Presence::Absent(why)) => Err(anyhow!(why)),
        Err(error) => volume::parts(path).ok().and_then(|parts| parts.first()?.stand_in()).ok_or(error),
    });
    let path = disk.transpose()?.map_or(preset.path.clone(), |disk| format!("{}/{}", disk.name, preset.path));
    Ok(path.trim_end_matches('/').into())
}

fn make(
    engine: &Engine,
    holder: &Holder,
    path: &str,
    preset: &ReservationSettings,
) -> Result<(Id, Option<Share>)> {
    let root = Caller::root();
    let find = |path| engine.state().find(path);
    let id = match find(path) {
        Ok(id) => engine.hold(id, holder.clone())?.id,
        Err(_) => {
            let (parent, name) =
                path.rsplit_once('/').context("its path must start with a resource, as in cpu/media")?;
            let new = New {
                kind: preset.kind.unwrap_or(Kind::Internal),
                name: Some(name),
                share: None,
                keep: false,
            };
            engine.create(&root, holder, find(parent)?, new)?.id
        }
    };
    ensure!(
        preset.kind.is_none_or(|kind| kind == engine.state().tree[id].kind),
        "it exists already, as another kind"
    );
    // The old ceiling must not stand in the way of the new share.
    if preset.ceiling.is_some() {
        engine.set_ceiling(&root, id, None)?;
    }
    if let Some(owner) = preset.owner {
        engine.set_owner(&root, id, owner.0)?;
    }
    if let Some(discipline) = &preset.discipline {
        engine.set_discipline(&root, id, discipline)?;
    }
    let unit = engine.state().kind_of(id)?.unit();
    Ok((id, preset.share.as_ref().map(|share| Share::parse(&share.0, unit)).transpose()?))
}
