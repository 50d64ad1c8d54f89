//! What an open file needs: its rate from its disk, and the CPU and memory of a dynamic template.

use super::passed::{Passed, unusable};
use super::{Asker, Brokers, enforceable};
use crate::engine::Need;
use reserv_client::requirement;
use reserv_model::{Error, ErrorKind, Id, Rate, Result};

pub fn no_requirement() -> Error {
    ErrorKind::NoRequirement.because("the file has no requirement; set one with chrreq")
}

impl Brokers {
    /// The file's tag, or else the default for its extension.
    pub(super) fn requirement(&self, file: &Passed, extension: &str) -> Result<Option<Rate>> {
        let tag = requirement::get_open(&file.file).map_err(unusable)?;
        Ok(tag.or_else(|| self.rules.default_requirement(extension)))
    }

    /// Returns the file's rate and the first resource reserved. `extension` is that of the name it was opened by,
    /// which a symbolic link can make another than its own.
    pub(super) fn open(&self, asker: &Asker, file: &Passed, extension: &str) -> Result<(Rate, Id)> {
        let extension = if extension.is_empty() { file.extension() } else { extension };
        let rate = self.requirement(file, extension)?;
        let disk = rate
            .ok_or_else(no_requirement)
            .and_then(|Rate(min)| Ok(Need { resource: file.resource(&self.engine, asker.peer)?, min }));
        let rate = rate.unwrap_or(Rate(0));
        let template = self.rules.template_needs(asker.program, Some((extension, rate)));
        let mut needs = enforceable(&self.engine.lock(), template);
        match disk {
            Ok(disk) => needs.insert(0, disk),
            Err(error) if needs.is_empty() => return Err(error),
            Err(_) => {}
        }
        self.admit(asker, &file.ask(asker.peer), &needs).map(|_| (rate, needs[0].resource))
    }
}
