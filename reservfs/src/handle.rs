//! An open file: what reading gives, and what writing does.

use crate::node::{File, Node, absent};
use crate::{Asker, Reservations, Subject};
use reserv_model::{Caller, ErrorKind, Id, Kind, Result, Share, ceiling, ladder};

/// One write is one whole setting, and none is longer.
const MAX_WRITE: usize = 4096;

enum Content {
    /// `newreserv` or `newqueue` opened only for reading.
    Nothing,
    /// With `new`, the descriptor made the reservation and names it.
    Share {
        id: Id,
        new: bool,
    },
    Stat(Id),
    Collect(Id),
    Discipline(Id),
    Ceiling(Id),
    Ladder(Id),
    Rung(Id),
    Rdom(Subject),
    Crdom(Subject),
}

pub struct Handle<E: Reservations> {
    content: Content,
    /// Rights are those of whoever opened the file, so that a privileged program cannot be tricked into writing.
    caller: Caller,
    asker: Asker,
    hold: Option<E::Hold>,
    refused: Option<Share>,
    /// The text being read, and the offset at which it starts: reading after a write starts afresh.
    text: Option<String>,
    base: u64,
    written: bool,
}

/// Whether the caller could open `node` for writing.
pub fn check_writable(engine: &impl Reservations, caller: &Caller, node: Node) -> Result<()> {
    match node {
        Node::Reservation(id) | Node::File(id, File::NewReserv | File::NewQueue) => {
            engine.tree(|tree| caller.may_use(tree, id))
        }
        Node::File(id, File::Share | File::Collect | File::Discipline | File::Ceiling | File::Ladder) => {
            engine.tree(|tree| caller.may_change(tree, id))
        }
        Node::Crdom(pid) => caller.may_steer(engine.subject(pid)?.uid),
        _ => Err(ErrorKind::NotYours.because("the file is read-only")),
    }
}

impl<E: Reservations> Handle<E> {
    pub fn open(engine: &E, asker: Asker, node: Node, writing: bool) -> Result<Self> {
        let caller = engine.caller(asker);
        if writing {
            check_writable(engine, &caller, node)?;
        }
        let mut hold = None;
        let content = match node {
            Node::File(_, File::NewReserv | File::NewQueue) if !writing => Content::Nothing,
            Node::File(parent, file @ (File::NewReserv | File::NewQueue)) => {
                let kind = if file == File::NewQueue { Kind::Queue } else { Kind::Internal };
                let (id, held) = engine.create(asker, parent, kind)?;
                hold = Some(held);
                Content::Share { id, new: true }
            }
            Node::File(id, file @ (File::Share | File::Rung)) => {
                if engine.tree(|tree| caller.keeps_alive(tree, id))? {
                    hold = Some(engine.hold(asker, id)?);
                }
                if file == File::Rung { Content::Rung(id) } else { Content::Share { id, new: false } }
            }
            Node::File(id, File::Ceiling) => Content::Ceiling(id),
            Node::File(id, File::Ladder) => Content::Ladder(id),
            Node::File(id, File::Stat) => Content::Stat(id),
            Node::File(id, File::Collect) => Content::Collect(id),
            Node::File(id, File::Discipline) => Content::Discipline(id),
            Node::Rdom(pid) => Content::Rdom(engine.subject(pid)?),
            Node::Crdom(pid) => Content::Crdom(engine.subject(pid)?),
            _ => return Err(absent()),
        };
        Ok(Self { content, caller, asker, hold, refused: None, text: None, base: 0, written: false })
    }

    pub fn read(&mut self, engine: &E, offset: u64, size: usize) -> Result<&[u8]> {
        if offset < self.base {
            self.base = 0;
        }
        let start = (offset - self.base) as usize;
        let text = match self.text.take() {
            Some(text) if start > 0 => text,
            _ => self.render(engine)?,
        };
        let rest = self.text.insert(text).as_bytes().get(start..).unwrap_or_default();
        Ok(&rest[..size.min(rest.len())])
    }

    fn render(&self, engine: &E) -> Result<String> {
        let lines = |paths: Vec<String>| paths.into_iter().map(|path| path + "\n").collect();
        Ok(match self.content {
            Content::Nothing => String::new(),
            Content::Share { id, new } => {
                let share = engine.tree(|tree| tree.get(id).map(|_| tree.share(id)))?;
                if new { format!("{share}\n{}\n", engine.full_path(id)?) } else { format!("{share}\n") }
            }
            Content::Stat(id) => engine.stat(self.caller.uid, id)? + "\n",
            Content::Collect(id) => {
                format!("{}\n", engine.tree(|tree| tree.get(id).map(|found| u8::from(found.collect)))?)
            }
            Content::Discipline(id) => engine.discipline(id) + "\n",
            Content::Ceiling(id) => {
                let ceiling = engine.tree(|tree| tree.get(id).map(|_| tree.ceiling(id)))?;
                ceiling.map_or(ceiling::NONE.into(), |amount| amount.to_string()) + "\n"
            }
            Content::Ladder(id) => {
                let rates = engine.tree(|tree| tree.get(id).map(|_| tree.ladder(id).to_vec()))?;
                rates.iter().map(u64::to_string).collect::<Vec<_>>().join(" ") + "\n"
            }
            Content::Rung(id) => {
                let rung = engine.tree(|tree| tree.get(id).map(|_| tree.rung(id)))?;
                format!("{} {}\n", rung.number, rung.rate)
            }
            Content::Rdom(subject) => lines(engine.domains(subject)?.0),
            Content::Crdom(subject) => lines(engine.domains(subject)?.1),
        })
    }

    pub fn write(&mut self, engine: &E, offset: u64, bytes: &[u8]) -> Result<()> {
        if bytes.len() > MAX_WRITE {
            return Err(ErrorKind::Invalid.because(format!("a setting is at most {MAX_WRITE} bytes")));
        }
        let text =
            reserv_text::decode(bytes).map_err(|error| ErrorKind::Invalid.because(error.to_string()))?;
        // Shells write line by line, so a blank line after the setting arrives alone.
        if !(self.written && text.trim().is_empty()) {
            self.set(engine, text.trim())?;
        }
        self.written = true;
        self.text = None;
        self.base = offset + bytes.len() as u64;
        Ok(())
    }

    fn set(&mut self, engine: &E, text: &str) -> Result<()> {
        let unit = |id| engine.tree(|tree| tree.get(id).map(|_| tree.resource(id).kind.unit()));
        match self.content {
            Content::Ceiling(id) => engine.set_ceiling(&self.caller, id, ceiling::parse(text, unit(id)?)?),
            Content::Ladder(id) => {
                engine.set_ladder(self.asker, &self.caller, id, ladder::parse(text, unit(id)?)?)
            }
            Content::Share { id, .. } => {
                let share = Share::parse(text, unit(id)?)?;
                let outcome = engine.set_share(self.asker, &self.caller, id, share);
                self.refused = outcome.as_ref().is_err_and(|error| error.is_refusal()).then_some(share);
                outcome
            }
            Content::Collect(id) => match text {
                "0" | "1" => engine.set_collect(&self.caller, id, text == "1"),
                _ => Err(ErrorKind::Invalid.because("collect is 0 or 1")),
            },
            Content::Discipline(id) => engine.set_discipline(&self.caller, id, text),
            Content::Crdom(subject) => {
                let paths: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
                engine.set_crdom(&self.caller, subject, &paths)
            }
            _ => Err(ErrorKind::NotYours.because("the file is read-only")),
        }
    }

    pub fn is_rung(&self) -> bool {
        matches!(self.content, Content::Rung(_))
    }

    /// Whether reading from the start would give another text than it last did. If not, `wake` is called when it may.
    pub fn has_news(&self, engine: &E, wake: Box<dyn FnOnce() + Send>) -> bool {
        if let Some(hold) = &self.hold {
            engine.wake_on_room(hold, wake);
        }
        self.text.is_none() || self.render(engine).ok() != self.text
    }

    /// Whether the last refused write could succeed now. If not, `wake` is called when that may have changed.
    pub fn has_room(&self, engine: &E, wake: Box<dyn FnOnce() + Send>) -> bool {
        let (&Content::Share { id, .. }, Some(share), Some(hold)) = (&self.content, self.refused, &self.hold)
        else {
            return true;
        };
        // Registered first, so that room freed in between is not missed.
        engine.wake_on_room(hold, wake);
        !engine.tree(|tree| tree.check_share(&self.caller, id, share).is_err_and(|error| error.is_refusal()))
    }

    pub fn close(self, engine: &E) {
        if let Some(hold) = self.hold {
            engine.release(hold);
        }
    }
}
