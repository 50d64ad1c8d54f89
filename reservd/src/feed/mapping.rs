//! Follows a reader through its mapping of a file, by the pages that it has touched.
//!
//! Reading ahead fills the page cache and not the reader's page tables, so the last page that is mapped in a run is
//! where the reader is.

use crate::host::process::{FileId, Mapping, Process};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// The file is looked at in cells of this size. A cell is touched if any of its pages is mapped.
const CELL: u64 = 1 << 20;
/// The cells after the reader's that are looked at each time, and those searched at once for a seek.
const NEAR: u64 = 16;
const SEARCHED: u64 = 1024;
/// Looks without progress after which the reader may have gone elsewhere.
const PATIENCE: u32 = 3;

pub struct Mapped {
    pagemap: File,
    pub mapping: Mapping,
    /// The part of the mapping that the file fills.
    length: u64,
    page: u64,
    /// From the start of the mapping.
    position: u64,
    /// The cells that were known to be touched.
    touched: Vec<bool>,
    idle_looks: u32,
    /// Where the search goes on, and the faults that the reader had taken when the last whole search began.
    next_cell: u64,
    faults: u64,
}

impl Mapped {
    /// The holder's largest mapping of the file.
    pub fn find(holder: Process, file: FileId, size: u64) -> Option<Self> {
        let mappings = holder.mappings().into_iter().filter(|mapping| mapping.is_of(file));
        let mapping = mappings.max_by_key(|mapping| mapping.addresses.end - mapping.addresses.start)?;
        let length =
            (mapping.addresses.end - mapping.addresses.start).min(size.saturating_sub(mapping.offset));
        Some(Self {
            pagemap: File::open(format!("/proc/{}/pagemap", holder.pid)).ok()?,
            mapping,
            length,
            page: procfs::page_size(),
            position: 0,
            touched: vec![false; length.div_ceil(CELL).min(1 << 20) as usize],
            idle_looks: 0,
            next_cell: 0,
            faults: 0,
        })
    }

    /// The offset in the file, if the reader has moved.
    pub fn look(&mut self, holder: Process) -> Option<u64> {
        let cell = self.position / CELL;
        let near = self.ends(cell..cell + NEAR);
        let run = near.iter().map_while(|&end| end);
        let mut position = run.last().filter(|&end| end > self.position);
        self.idle_looks = if position.is_some() { 0 } else { self.idle_looks + 1 };
        if self.idle_looks >= PATIENCE {
            position = self.search(holder);
        }
        let position = position?;
        let passed =
            if position / CELL < cell + NEAR { cell } else { position / CELL }..position.div_ceil(CELL);
        for cell in passed {
            self.mark(cell);
        }
        self.position = position;
        Some(self.mapping.offset + position)
    }

    /// Whether it has lately stood still, as it would if it had been unmapped.
    pub fn is_idle(&self) -> bool {
        self.idle_looks >= PATIENCE
    }

    /// Looks for cells that have been touched since the last search, while the reader takes page faults at all.
    fn search(&mut self, holder: Process) -> Option<u64> {
        if self.next_cell == 0 {
            let faults = holder.page_faults()?;
            if std::mem::replace(&mut self.faults, faults) == faults {
                return None;
            }
        }
        let first = self.next_cell;
        self.next_cell = if first + SEARCHED < self.touched.len() as u64 { first + SEARCHED } else { 0 };
        let ends = self.ends(first..first + SEARCHED).into_iter().zip(first..);
        ends.filter_map(|(end, cell)| end.filter(|_| self.mark(cell))).last()
    }

    /// Returns whether the cell is newly touched.
    fn mark(&mut self, cell: u64) -> bool {
        self.touched.get_mut(cell as usize).is_some_and(|touched| !std::mem::replace(touched, true))
    }

    /// For each of the cells, the end of its last mapped page.
    fn ends(&self, cells: Range<u64>) -> Vec<Option<u64>> {
        let start = cells.start * CELL;
        let pages = (cells.end * CELL).min(self.length).saturating_sub(start).div_ceil(self.page);
        let mut entries = vec![[0; 8]; pages as usize];
        let first_entry = (self.mapping.addresses.start + start) / self.page * 8;
        if self.pagemap.read_exact_at(entries.as_flattened_mut(), first_entry).is_err() {
            return Vec::new();
        }
        let is_present = |entry: &[u8; 8]| u64::from_ne_bytes(*entry) >> 63 == 1;
        let end = |(entries, cell): (&[[u8; 8]], u64)| {
            Some(cell * CELL + (entries.iter().rposition(is_present)? as u64 + 1) * self.page)
        };
        entries.chunks((CELL / self.page) as usize).zip(cells).map(end).collect()
    }
}
