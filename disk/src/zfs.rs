//! What `zpool status` and the ARC's counters say. ZFS has no stable interface below those.

use crate::{Device, Span};
use std::path::Path;
use std::process::{Command, Stdio};

/// The start of a pool's number as a [`Device`].
pub(crate) const POOL: &str = "zfs:";

impl Device {
    /// The name of the pool that it stands in for, if it does.
    pub fn zfs_pool(&self) -> Option<&str> {
        self.stands_in_for()?.strip_prefix(POOL)
    }
}

/// Of one pool, or of all.
fn status(pool: Option<&str>) -> Option<String> {
    let mut zpool = Command::new("zpool");
    zpool.args(["status", "-PL"]).args(pool).env("LC_ALL", "C").env_remove("ZFS_COLOR").stdin(Stdio::null());
    let output = zpool.output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).into())
}

/// Each vdev that holds data: the width that it adds, and the paths of its disks. Logs, caches and spares are left out.
fn vdevs(status: &str) -> Vec<(f64, Vec<&str>)> {
    let table = status.lines().skip_while(|line| !line.trim_start().starts_with("NAME ")).skip(2);
    let rows = table.map_while(|line| {
        let row = line.strip_prefix("\t  ")?;
        Some(((row.len() - row.trim_start().len()) / 2, row.split_whitespace().next()?))
    });
    let rows: Vec<(usize, &str)> = rows.collect();
    let vdev = |rows: &[(usize, &'_ str)]| {
        let slots = rows.iter().filter(|(depth, _)| *depth == 1).count() as f64;
        let parity = ["raidz", "draid"]
            .iter()
            .find_map(|kind| rows[0].1.strip_prefix(kind)?.get(..1)?.parse::<f64>().ok());
        // A mirror's disks take turns at one file, and each loses time over what the other has read.
        parity.map_or(1.0 + (slots - 1.0).max(0.0) / 2.0, |parity| slots - parity)
    };
    let groups = rows.chunk_by(|_, next| next.0 > 0).filter(|rows| !rows[0].1.starts_with("indirect"));
    groups
        .map(|rows| (vdev(rows), rows.iter().map(|row| row.1).filter(|name| name.starts_with('/')).collect()))
        .collect()
}

pub(crate) fn span(pool: &str) -> Option<Span> {
    let status = status(Some(pool))?;
    let vdevs = vdevs(&status);
    let disk =
        |path: &&str| Device::beneath(&Path::new("/sys/class/block").join(Path::new(path).file_name()?)).ok();
    let mut disks: Vec<Device> = vdevs.iter().flat_map(|(_, paths)| paths).filter_map(disk).collect();
    disks.sort_by(|a, b| a.name.cmp(&b.name));
    disks.dedup();
    // Several vdevs may be partitions of one disk.
    let width = vdevs.iter().map(|(width, _)| width).sum::<f64>().min(disks.len() as f64);
    (!disks.is_empty()).then_some(Span { width, groups: vdevs.len().min(disks.len()), disks })
}

/// What the pools are doing for themselves.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Scans {
    pub scrubbing: Vec<String>,
    pub resilvering: Vec<String>,
}

impl Scans {
    pub fn read() -> Self {
        Self::parse(&status(None).unwrap_or_default())
    }

    fn parse(status: &str) -> Self {
        let mut scans = Self::default();
        let mut pool = "";
        for line in status.lines().map(str::trim_start) {
            pool = line.strip_prefix("pool: ").unwrap_or(pool);
            match line.strip_prefix("scan: ").filter(|scan| scan.contains(" in progress")) {
                Some(scan) if scan.starts_with("resilver") => scans.resilvering.push(pool.into()),
                Some(_) => scans.scrubbing.push(pool.into()),
                None => {}
            }
        }
        scans
    }
}

/// ZFS's own cache, in bytes. Linux does not count it as available.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arc {
    pub size: f64,
    pub least: f64,
    pub most: f64,
}

impl Arc {
    /// All zero without ZFS.
    pub fn read() -> Self {
        let text = std::fs::read_to_string("/proc/spl/kstat/zfs/arcstats").unwrap_or_default();
        let figure = |name: &str| {
            let line = text.lines().find(|line| line.split(' ').next() == Some(name));
            line.and_then(|line| line.rsplit(' ').next()?.parse().ok()).unwrap_or(0.0)
        };
        Self { size: figure("size"), least: figure("c_min"), most: figure("c_max") }
    }
}

#[test]
fn a_pool_is_as_wide_as_its_data_vdevs_and_a_resilver_is_told_from_a_scrub() {
    let status = "  pool: tank\n state: DEGRADED\n  scan: resilver (draid1:2d:3c:0s-0) in progress since Thu\nconfig:\n\n\
        \tNAME             STATE     READ WRITE CKSUM\n\ttank             DEGRADED     0     0     0\n\
        \t  raidz2-0       DEGRADED\n\t    /dev/sda1    ONLINE\n\t    replacing-1  DEGRADED\n\t      1234       UNAVAIL\n\
        \t      /dev/sdb1  ONLINE\n\t    /dev/sdc1    ONLINE\n\t    /dev/sdd1    ONLINE\n\
        \t  mirror-1       ONLINE\n\t    /dev/sde1    ONLINE\n\t    /dev/sdf1    ONLINE\n\t  /dev/sdg       ONLINE\n\
        \tcache\n\t  /dev/nvme0n1   ONLINE\n\n  pool: my films\n  scan: scrub in progress since Thu\n\
        \n  pool: boot\n  scan: scrub paused since Thu\n";
    let shape: Vec<_> = vdevs(status).into_iter().map(|(width, disks)| (width, disks.len())).collect();
    assert_eq!(shape, [(2.0, 4), (1.5, 2), (1.0, 1)]);
    assert_eq!(
        Scans::parse(status),
        Scans { scrubbing: vec!["my films".into()], resilvering: vec!["tank".into()] }
    );
}
