//! Finds functions and the offsets of fields in the kernel's description of its own types.
//!
//! One pass notes where each type lies. The crates for this format build every type, over a hundred thousand of them.

use anyhow::{Context, Result, ensure};

const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
/// The kinds that only rename or qualify another type.
const ALIASES: std::ops::RangeInclusive<u32> = 8..=11;
const FUNCTION: u32 = 12;

pub struct Btf {
    bytes: Vec<u8>,
    strings: usize,
    string_bytes: usize,
    /// For a module: the kernel's, whose types and strings are numbered before its own.
    base: Option<Box<Btf>>,
    /// Where each type starts, from the one numbered 1.
    types: Vec<u32>,
}

impl Btf {
    pub fn of_kernel() -> Result<Self> {
        Self::read("vmlinux")
    }

    /// That of a loaded module, without the kernel's own types.
    pub fn of_module(self, name: &str) -> Result<Self> {
        Ok(Self { base: Some(self.into()), ..Self::read(name)? })
    }

    fn read(name: &str) -> Result<Self> {
        let path = format!("/sys/kernel/btf/{name}");
        Self::parse(std::fs::read(&path).with_context(|| format!("cannot read {path}"))?)
    }

    fn first_id(&self) -> u32 {
        1 + self.base.as_ref().map_or(0, |base| base.types.len() as u32)
    }

    /// The strings from an offset on.
    fn text(&self, offset: usize) -> &[u8] {
        let own = |offset: usize| self.bytes.get(self.strings + offset..).unwrap_or_default();
        match &self.base {
            Some(base) => offset.checked_sub(base.string_bytes).map_or_else(|| base.text(offset), own),
            None => own(offset),
        }
    }

    fn parse(bytes: Vec<u8>) -> Result<Self> {
        ensure!(bytes.starts_with(&MAGIC.to_ne_bytes()), "the kernel's BTF is not in a known format");
        let mut btf = Self { bytes, strings: 0, string_bytes: 0, base: None, types: Vec::new() };
        let [header, start, length, strings] = [4, 8, 12, 16].map(|offset| btf.word(offset) as usize);
        btf.strings = header + strings;
        btf.string_bytes = btf.word(20) as usize;
        let mut at = header + start;
        while at < (header + start + length).min(btf.bytes.len()) {
            btf.types.push(at as u32);
            let (kind, members) = btf.kind(at);
            at += 12
                + match kind {
                    1 | 14 | 17 => 4,
                    3 => 12,
                    4 | 5 | 15 | 19 => 12 * members,
                    6 | 13 => 8 * members,
                    2 | 7..=12 | 16 | 18 => 0,
                    _ => anyhow::bail!("the kernel's BTF has a type of the unknown kind {kind}"),
                };
        }
        Ok(btf)
    }

    fn word(&self, at: usize) -> u32 {
        self.bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_ne_bytes(*word))
    }

    /// With the number of its members.
    fn kind(&self, at: usize) -> (u32, usize) {
        let info = self.word(at + 4);
        (info >> 24 & 0x1f, (info & 0xffff) as usize)
    }

    fn is_named(&self, at: usize, name: &str) -> bool {
        let text = self.text(self.word(at) as usize);
        text.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.first() == Some(&0))
    }

    fn find(&self, kind: u32, name: &str) -> Option<u32> {
        let is_it = |&at: &u32| self.kind(at as usize).0 == kind && self.is_named(at as usize, name);
        self.types.iter().position(is_it).map(|index| index as u32 + self.first_id())
    }

    pub fn function(&self, name: &str) -> Result<u32> {
        self.find(FUNCTION, name).with_context(|| format!("this kernel has no function {name}"))
    }

    /// The offset of a field such as `file.f_path.dentry` from the start of its structure.
    pub fn offset(&self, path: &str) -> Result<i16> {
        let mut names = path.split('.');
        let outer = names.next().and_then(|name| self.find(STRUCT, name));
        let step =
            |(id, offset): (u32, u32), name| self.member(id, name).map(|(id, more)| (id, offset + more));
        let found = outer.and_then(|id| names.try_fold((id, 0), step));
        found
            .and_then(|(_, offset)| offset.try_into().ok())
            .with_context(|| format!("this kernel has no {path}"))
    }

    /// The type and the offset of a member, which may lie in a union or structure that has no name.
    fn member(&self, id: u32, name: &str) -> Option<(u32, u32)> {
        let Some(index) = id.checked_sub(self.first_id()) else {
            return self.base.as_ref()?.member(id, name);
        };
        let at = *self.types.get(index as usize)? as usize;
        match self.kind(at) {
            (STRUCT | UNION, members) => (0..members).map(|index| at + 12 + 12 * index).find_map(|member| {
                let id = self.word(member + 4);
                let offset = (self.word(member + 8) & 0xff_ffff) / 8;
                match self.word(member) {
                    0 => self.member(id, name).map(|(id, more)| (id, offset + more)),
                    _ => self.is_named(member, name).then_some((id, offset)),
                }
            }),
            (kind, _) if ALIASES.contains(&kind) => self.member(self.word(at + 8), name),
            _ => None,
        }
    }
}

#[test]
fn a_field_is_found_inside_a_qualified_union_without_a_name() {
    let strings = b"\0file\0size\0read\0";
    let header = [u32::from(MAGIC), 24, 0, 72, 72, strings.len() as u32];
    let union = [0, UNION << 24 | 1, 8, 6, 0, 32];
    let qualified = [0, 10 << 24, 1];
    let file = [1, STRUCT << 24 | 1, 24, 0, 2, 128];
    let function = [11, FUNCTION << 24, 0];
    let words = [&header[..], &union, &qualified, &file, &function].concat();
    let btf = Btf::parse(words.iter().flat_map(|word| word.to_ne_bytes()).chain(*strings).collect()).unwrap();
    assert_eq!((btf.offset("file.size").unwrap(), btf.function("read").unwrap()), (20, 4));
    assert_eq!(btf.offset("file.siz").unwrap_err().to_string(), "this kernel has no file.siz");
}
