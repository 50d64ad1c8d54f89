//! Room that is kept for a file which is about to be opened, as `reserv pick` asks.

use super::Brokers;
use super::file::no_requirement;
use super::passed::Passed;
use crate::engine::{Anchor, BindRequest, Need, Peer};
use crate::feed::Access;
use crate::host::lock;
use reserv_model::{ErrorKind, Rate, Result};

impl Brokers {
    /// Returns the file's rate. If it `is_quote`, that is all.
    pub(super) fn hold(&self, peer: Peer, file: Passed, links: &[String], is_quote: bool) -> Result<Rate> {
        let file = self.protected.on_branch(&file).unwrap_or(file);
        let rate = self.requirement(&file, file.extension())?.ok_or_else(no_requirement)?;
        if is_quote {
            return Ok(rate);
        }
        let mut needs = Vec::new();
        for path in links {
            let state = self.engine.state();
            let resource = state.tree[state.find(path)?].root;
            if !state.kind_of(resource)?.is_link() || needs.contains(&Need { resource, min: rate.0 }) {
                return Err(ErrorKind::Invalid.because(format!("{path} is not a link, or is named twice")));
            }
            needs.push(Need { resource, min: rate.0 });
        }
        let disk = match self.resource_of(&file, peer) {
            Err(error) if needs.is_empty() => return Err(error),
            found => found.ok(),
        };
        needs.extend(disk.map(|resource| Need { resource, min: rate.0 }));
        let pricing = disk.and_then(|disk| lock(&self.enforcer).pricing(disk));
        let source =
            pricing.map(|pricing| self.with_gap(pricing.source(&file.file, Access::Buffered, rate), &file));
        let request = BindRequest {
            anchor: Anchor::Held { file: file.id },
            stream: source.as_ref(),
            ..file.bind_request(peer)
        };
        self.engine.retry_after_sweep(|| self.engine.bind_ahead_of_spare(&request, &needs)).map(|_| rate)
    }
}
