//! Takes apart the file handles of the kernel's server and of nfs-ganesha's VFS back end.
//!
//! Both name the export, and wrap the handle that `open_by_handle_at` takes. So the shim needs no table of
//! the handles it has seen, and a rename or a restart changes nothing.

/// The first byte of the kernel's handles.
const KERNEL: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle<'a> {
    /// The same in every handle of one export, and in no other's.
    pub export: &'a [u8],
    /// Tells apart the filesystems of one export.
    pub filesystem: &'a [u8],
    /// The kernel's handle type.
    pub kind: i32,
    /// The kernel's handle. Empty if the server does not give one.
    pub file: &'a [u8],
}

impl<'a> Handle<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        match *bytes.first()? {
            KERNEL => Self::kernel(bytes),
            0x43 => Self::ganesha(bytes),
            _ => None,
        }
    }

    /// Version, 0, the form of the export's id, the handle's type, the export's id, the handle.
    fn kernel(bytes: &'a [u8]) -> Option<Self> {
        const ID_LENGTHS: [usize; 8] = [8, 4, 12, 8, 8, 8, 16, 24];
        let (&[_, 0, form, kind], rest) = bytes.split_first_chunk()? else { return None };
        let (export, file) = rest.split_at_checked(*ID_LENGTHS.get(usize::from(form))?)?;
        Some(Self { export, filesystem: &[], kind: kind.into(), file })
    }

    /// Version, flags, the export's number and a length, then the back end's own part.
    fn ganesha(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_at_checked(5)?;
        let bare = Self { export: &header[..4], filesystem: &[], kind: 0, file: &[] };
        Some(bare.vfs(rest.get(..header[4].into())?).unwrap_or(bare))
    }

    /// A byte that gives the forms of the next two fields, the filesystem's id, the handle's type, the handle.
    fn vfs(self, bytes: &'a [u8]) -> Option<Self> {
        const ID_LENGTHS: [usize; 6] = [0, 8, 8, 16, 8, 8];
        let (forms, rest) = bytes.split_first()?;
        let (filesystem, rest) = rest.split_at_checked(*ID_LENGTHS.get(usize::from(forms & 0x3f))?)?;
        let (kind, file) = match forms >> 6 {
            1 => rest.split_first().map(|(&kind, file)| (kind.into(), file))?,
            2 => rest.split_first_chunk().map(|(&kind, file)| (i16::from_ne_bytes(kind).into(), file))?,
            3 => rest.split_first_chunk().map(|(&kind, file)| (i32::from_ne_bytes(kind), file))?,
            _ => return None,
        };
        Some(Self { filesystem, kind, file, ..self })
    }

    pub fn is_the_kernels(bytes: &[u8]) -> bool {
        bytes.first() == Some(&KERNEL)
    }

    /// Whether both come from one export. The kernel's ids of different forms can have the same bytes.
    pub fn same_export(one: &[u8], other: &[u8]) -> bool {
        let export = |bytes| Handle::parse(bytes).map(|handle| (&bytes[..3], handle.export));
        export(one).is_some() && export(one) == export(other)
    }
}
