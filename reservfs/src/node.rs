//! The names in /reserv. An inode number spells out its node, so nothing is remembered between requests.

use crate::{Asker, Reservations};
use reserv_model::{Error, ErrorKind, Id, Kind, Result, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum File {
    Share = 1,
    Stat,
    Collect,
    NewReserv,
    NewQueue,
    Discipline,
    Ceiling,
    Ladder,
    Rung,
}

const FILES: [(File, &str); 9] = [
    (File::Share, "share"),
    (File::Stat, "stat"),
    (File::Collect, "collect"),
    (File::NewReserv, "newreserv"),
    (File::NewQueue, "newqueue"),
    (File::Discipline, "discipline"),
    (File::Ceiling, "ceiling"),
    (File::Ladder, "ladder"),
    (File::Rung, "rung"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    Top,
    Proc,
    ProcSelf,
    Process(i32),
    Rdom(i32),
    Crdom(i32),
    Reservation(Id),
    File(Id, File),
}

/// One line of a listing. `place` rises along it and stays the same as others come and go.
pub struct Entry {
    pub place: u64,
    pub node: Node,
    pub name: String,
}

/// Places below this are for `.`, `..` and a folder's own files.
const FIRST_CHILD: u64 = 16;

pub fn absent() -> Error {
    ErrorKind::NotFound.because("no such file")
}

impl Node {
    pub fn inode(self) -> u64 {
        let (number, tag) = match self {
            Self::Top => (0, 1),
            Self::Proc => (0, 2),
            Self::ProcSelf => (0, 3),
            Self::Reservation(id) => (id.0, 0),
            Self::File(id, file) => (id.0, file as u64),
            Self::Process(pid) => (pid as u64, 13),
            Self::Rdom(pid) => (pid as u64, 14),
            Self::Crdom(pid) => (pid as u64, 15),
        };
        number << 4 | tag
    }

    pub fn of(inode: u64) -> Self {
        match (inode >> 4, inode & 15) {
            (0, 2) => Self::Proc,
            (0, 3) => Self::ProcSelf,
            (0, _) => Self::Top,
            (pid, 13) => Self::Process(pid as i32),
            (pid, 14) => Self::Rdom(pid as i32),
            (pid, 15) => Self::Crdom(pid as i32),
            (id, tag) => match FILES.iter().find(|(file, _)| *file as u64 == tag) {
                Some(&(file, _)) => Self::File(Id(id), file),
                None => Self::Reservation(Id(id)),
            },
        }
    }

    pub fn is_folder(self) -> bool {
        matches!(self, Self::Top | Self::Proc | Self::Process(_) | Self::Reservation(_))
    }

    pub fn child(self, engine: &impl Reservations, name: &str) -> Result<Self> {
        let found = match (self, name) {
            (Self::Top, "proc") => Some(Self::Proc),
            (Self::Top, _) => engine.tree(|tree| tree.roots().get(name).copied().map(Self::Reservation)),
            (Self::Proc, "self") => Some(Self::ProcSelf),
            (Self::Proc, _) => {
                name.parse().ok().filter(|&pid: &i32| pid > 0 && pid.to_string() == name).map(Self::Process)
            }
            (Self::Process(pid), "rdom") => Some(Self::Rdom(pid)),
            (Self::Process(pid), "crdom") => Some(Self::Crdom(pid)),
            (Self::Reservation(id), _) => engine.tree(|tree| {
                let child = tree.get(id).ok()?.children.get(name).copied().map(Self::Reservation);
                child.or(files(tree, id).find(|file| file.1 == name).map(|file| Self::File(id, file.0)))
            }),
            _ => None,
        };
        found.ok_or_else(absent)
    }

    /// Up to `most` entries whose place is past `after`.
    pub fn list(
        self,
        engine: &impl Reservations,
        asker: Asker,
        after: u64,
        most: usize,
    ) -> Result<Vec<Entry>> {
        let entry = |place, node, name: &str| Entry { place, node, name: name.into() };
        let folders = |children: &mut dyn Iterator<Item = (&String, &Id)>| -> Vec<Entry> {
            let mut children: Vec<_> = children.filter(|(_, id)| FIRST_CHILD + id.0 > after).collect();
            children.sort_unstable_by_key(|(_, id)| **id);
            children.truncate(most);
            children
                .iter()
                .map(|&(name, &id)| entry(FIRST_CHILD + id.0, Self::Reservation(id), name))
                .collect()
        };
        let mut entries = vec![entry(1, self, "."), entry(2, Self::Top, "..")];
        match self {
            Self::Top => {
                entries.push(entry(3, Self::Proc, "proc"));
                entries.extend(engine.tree(|tree| folders(&mut tree.roots().iter())));
            }
            Self::Proc => {
                entries.push(entry(3, Self::ProcSelf, "self"));
                let process =
                    |pid: i32| entry(FIRST_CHILD + pid as u64, Self::Process(pid), &pid.to_string());
                entries.extend(engine.processes(asker.uid).into_iter().map(process));
            }
            Self::Process(pid) => {
                entries.extend([entry(3, Self::Rdom(pid), "rdom"), entry(4, Self::Crdom(pid), "crdom")]);
            }
            Self::Reservation(id) => engine.tree(|tree| {
                let children = folders(&mut tree.get(id)?.children.iter());
                let own =
                    files(tree, id).map(|(file, name)| entry(2 + file as u64, Self::File(id, file), name));
                entries.extend(own.chain(children));
                Ok(())
            })?,
            _ => return Err(absent()),
        }
        entries.retain(|entry| entry.place > after);
        Ok(entries)
    }

    /// Its owner and permission bits. They describe the rules, which the model applies.
    pub fn ownership(self, engine: &impl Reservations) -> Result<(u32, u16)> {
        Ok(match self {
            Self::Top | Self::Proc => (0, 0o555),
            Self::ProcSelf => (0, 0o777),
            Self::Process(pid) => (engine.subject(pid)?.uid, 0o555),
            Self::Rdom(pid) => (engine.subject(pid)?.uid, 0o444),
            Self::Crdom(pid) => (engine.subject(pid)?.uid, 0o644),
            Self::Reservation(id) | Self::File(id, _) => engine.tree(|tree| {
                let reservation = tree.get(id)?;
                let mode = match (self, reservation.parent) {
                    (Self::Reservation(_), None) => 0o1777,
                    (Self::Reservation(_), _) => 0o755,
                    (Self::File(_, File::Stat | File::Rung), _) | (Self::File(_, File::Share), None) => 0o444,
                    (_, None) => 0o666,
                    _ => 0o644,
                };
                Ok((reservation.owner, mode))
            })?,
        })
    }
}

fn files(tree: &Tree, id: Id) -> impl Iterator<Item = (File, &'static str)> {
    let reservation = &tree[id];
    let is_link = tree.resource(id).kind.is_link();
    FILES.into_iter().filter(|(_, name)| !reservation.children.contains_key(*name)).filter(
        move |(file, _)| match file {
            File::Ceiling => reservation.parent.is_some(),
            File::Share | File::Stat => true,
            File::Collect | File::Ladder | File::Rung => {
                reservation.parent.is_some() && reservation.kind != Kind::DefaultQueue
            }
            File::NewReserv | File::NewQueue => reservation.kind == Kind::Internal,
            File::Discipline => is_link && reservation.kind != Kind::Internal,
        },
    )
}
