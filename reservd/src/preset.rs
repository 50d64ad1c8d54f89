//! The reservations that the configuration makes at start.

use crate::config::ReservationSettings;
use crate::engine::{Engine, New};
use anyhow::{Context, Result, ensure};
use reserv_client::protocol::Holder;
use reserv_disk::Device;
use reserv_model::{Caller, Id, Kind, Share};

/// Makes or updates each of them. The daemon holds them, so they go when the configuration no longer names them.
pub fn apply(engine: &mut Engine, presets: &[ReservationSettings]) -> Result<()> {
    let holder = Holder { pid: std::process::id() as i32, uid: 0, program: "reservd".into(), file: None };
    let blame = |path: &str| format!("cannot make the configured reservation {path}");
    let mut wanted = Vec::new();
    for preset in presets {
        let disk =
            preset.disk.as_deref().map(Device::of_path).transpose().with_context(|| blame(&preset.path))?;
        let path = disk.map_or(preset.path.clone(), |disk| format!("{}/{}", disk.name, preset.path));
        wanted.push((path.trim_end_matches('/').to_owned(), preset));
    }
    wanted.sort_by(|a, b| a.0.cmp(&b.0));
    let mut shares = Vec::new();
    for (path, preset) in &wanted {
        let (id, share) = make(engine, &holder, path, preset).with_context(|| blame(path))?;
        shares.extend(share.map(|share| (path, id, share)));
    }
    // Shares that shrink go first, children before parents; those that grow then find room, parents first.
    let (shrinking, growing): (Vec<_>, Vec<_>) =
        shares.into_iter().partition(|(_, id, share)| share.min < engine.tree.share(*id).min);
    for (path, id, share) in shrinking.into_iter().rev().chain(growing) {
        engine.set_share(&Caller::root(), &holder, id, share).with_context(|| blame(path))?;
    }
    Ok(())
}

fn make(
    engine: &mut Engine,
    holder: &Holder,
    path: &str,
    preset: &ReservationSettings,
) -> Result<(Id, Option<Share>)> {
    let root = Caller::root();
    let id = match engine.find(path) {
        Ok(id) => engine.hold(id, holder.clone()).id,
        Err(_) => {
            let (parent, name) =
                path.rsplit_once('/').context("its path must start with a resource, as in cpu/media")?;
            let new = New {
                kind: preset.kind.unwrap_or(Kind::Internal),
                name: Some(name),
                share: None,
                keep: false,
            };
            engine.create(&root, holder.clone(), engine.find(parent)?, new)?.id
        }
    };
    ensure!(
        preset.kind.is_none_or(|kind| kind == engine.tree[id].kind),
        "it exists already, as another kind"
    );
    if let Some(owner) = preset.owner {
        engine.set_owner(&root, id, owner.0)?;
    }
    if let Some(discipline) = &preset.discipline {
        engine.set_discipline(&root, id, discipline)?;
    }
    let unit = engine.tree.resource(id).kind.unit();
    Ok((id, preset.share.as_ref().map(|share| Share::parse(&share.0, unit)).transpose()?))
}
