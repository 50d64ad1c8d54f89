//! A copy of an administrator's qdiscs, classes and filters, from which they can be put back.

use super::device::{self, Device};
use super::tc::{self, Object, Tc};
use crate::host::netlink::{Attributes, Socket, attributes};
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

const MAJOR: u32 = 0xffff_0000;

/// Each list has parents before their children.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Original {
    qdiscs: Vec<Object>,
    classes: Vec<Object>,
    filters: Vec<Object>,
}

impl Original {
    /// Copies what is on `device`, and proves on a spare device called `spare` that the copy can be put back.
    pub fn rehearsed(route: &mut Socket, device: &Device, spare: &str) -> Result<Self> {
        let original = Self::read(&mut Tc { route, index: device.index })?;
        if let Some(filter) = original.filters.iter().find(|filter| !only_classifies(filter)) {
            bail!(
                "it has a {} filter, and only u32 and fw filters without actions can be copied",
                filter.kind
            );
        }
        device::remove_ifb(route, spare)?;
        let stage = device::add_ifb(route, spare, device.transmit_queues)
            .context("cannot make an IFB device to try the copy on")?;
        let mut tc = Tc { route, index: stage.index };
        let copy = original.restore(&mut tc).and_then(|()| Self::read(&mut tc));
        device::remove_ifb(route, spare)?;
        ensure!(copy?.outline() == original.outline(), "its copy came out different");
        Ok(original)
    }

    fn read(tc: &mut Tc) -> Result<Self> {
        let mut qdiscs = tc.list(libc::RTM_GETQDISC, 0)?;
        qdiscs.retain(|qdisc| qdisc.handle != 0 && qdisc.parent != tc::INGRESS);
        let mut classes = tc.list(libc::RTM_GETTCLASS, 0)?;
        // The classes of other qdiscs, such as prio and mq, come with the qdisc.
        classes.retain(|class| matches!(&*class.kind, "htb" | "hfsc" | "drr" | "qfq" | "ets"));
        let mut filters = Vec::new();
        for parent in qdiscs.iter().chain(&classes) {
            filters.extend(tc.list(libc::RTM_GETTFILTER, parent.handle)?);
        }
        // An entry without options only announces the filters that follow.
        filters.retain(|filter| filter.options.is_some());
        let qdiscs = parents_first(qdiscs, |parent, child| parent.handle == child.parent & MAJOR);
        let classes = parents_first(classes, |parent, child| parent.handle == child.parent);
        Ok(Self { qdiscs, classes, filters })
    }

    fn outline(&self) -> Vec<(&str, u32, u32)> {
        let shapers = self.qdiscs.iter().chain(&self.classes).map(|it| (&*it.kind, it.handle, it.parent));
        let filters = self.filters.iter().map(|filter| (&*filter.kind, filter.info, filter.parent));
        let mut outline: Vec<_> = shapers.chain(filters).collect();
        outline.sort_unstable();
        outline
    }

    /// Installs the copy on a device that has its default qdisc.
    pub fn restore(&self, tc: &mut Tc) -> Result<()> {
        let mut put = |request, what, object: Object| {
            tc.put(request, &object).with_context(|| format!("the kernel refused the {} {what}", object.kind))
        };
        for qdisc in &self.qdiscs {
            put(libc::RTM_NEWQDISC, "qdisc", qdisc_request(qdisc))?;
            for class in self.classes.iter().filter(|class| class.handle & MAJOR == qdisc.handle) {
                put(libc::RTM_NEWTCLASS, "class", Object { info: 0, ..class.clone() })?;
            }
        }
        let mut filters = self.filters.iter().filter_map(filter_request);
        filters.try_for_each(|filter| put(libc::RTM_NEWTFILTER, "filter", filter))
    }
}

/// A rehearsal proves nothing about an action: the copy shares it with the original, and it goes with that.
fn only_classifies(filter: &Object) -> bool {
    let policer_and_actions = match &*filter.kind {
        "u32" => [6, 7],
        "fw" => [2, 4],
        _ => return false,
    };
    attributes(filter.options.as_deref().unwrap_or_default())
        .all(|(kind, _)| !policer_and_actions.contains(&kind))
}

fn parents_first(objects: Vec<Object>, is_parent: impl Fn(&Object, &Object) -> bool) -> Vec<Object> {
    let mut sorted = objects.clone();
    sorted.sort_by_cached_key(|object| {
        let parent = |child: &&Object| objects.iter().find(|parent| is_parent(parent, child));
        std::iter::successors(Some(object), parent).take(objects.len()).count()
    });
    sorted
}

/// Rewrites or leaves out each option.
fn edited(object: &Object, edit: impl Fn(u16, &[u8]) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    let kept =
        attributes(object.options.as_ref()?).filter_map(|(kind, value)| Some((kind, edit(kind, value)?)));
    Some(kept.fold(Attributes::new(), |list, (kind, value)| list.bytes(kind, &value)).0)
}

/// The kernel takes most qdiscs in the form in which it lists them.
fn qdisc_request(qdisc: &Object) -> Object {
    let options = match &*qdisc.kind {
        "htb" => edited(qdisc, |kind, value| match kind {
            tc::HTB_INIT => Some([&tc::HTB_VERSION.to_ne_bytes(), value.get(4..)?].concat()),
            _ => Some(value.into()),
        }),
        _ => qdisc.options.clone(),
    };
    Object { options, info: 0, ..qdisc.clone() }
}

/// The kernel lists a u32 filter with counters, status flags and hash tables of its own making.
fn filter_request(filter: &Object) -> Option<Object> {
    const HASH: u16 = 2;
    const COUNTERS: u16 = 9;
    const FLAGS: u16 = 11;
    const NODE: u32 = 0xfff;
    if filter.kind != "u32" {
        return Some(filter.clone());
    }
    let is_in_automatic_table = filter.handle >> 20 >= 0x800;
    let handle = if is_in_automatic_table { filter.handle & NODE } else { filter.handle };
    let options = edited(filter, |kind, value| {
        let is_the_kernels = matches!(kind, COUNTERS | FLAGS) || (kind == HASH && is_in_automatic_table);
        (!is_the_kernels).then(|| value.into())
    });
    (handle != 0).then(|| Object { handle, options, ..filter.clone() })
}
