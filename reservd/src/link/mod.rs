//! Enforces the reservations of network links with HTB, on the interface going out and on an IFB coming in.
//!
//! `managed` keeps one link shaped: `claim` takes its device, `classes` mirrors its tree, and `classifier` sends
//! packets to the classes. This module knows which sockets and domains use which queues.
//! `meter`, `stack` and `delivery` gather what `verdict` judges.
//!
//! An uplink is a second resource on an interface's qdisc: see `branch`. `local` says which traffic uses it, and
//! `line` how fast it may send. `tunnel` finds the outer packets of a client that is reached through one.

mod branch;
mod carried;
mod claim;
mod classes;
mod classifier;
mod delivery;
mod device;
mod flow;
mod line;
mod local;
mod managed;
mod meter;
mod namespaces;
mod original;
mod senders;
mod setup;
mod socket;
mod stack;
mod tc;
mod tunnel;
mod verdict;
mod wire;

pub use flow::{TcpCounters, listeners, own_connections};

pub use carried::Route;
pub use claim::lift;
pub use senders::{Remote, Sender, Way};
pub use setup::{UNMANAGED, cleanup, outgoing_resources, start, unstarted};

use crate::backend::{Backend, Capacity, Observed, Workload};
use crate::config::link::Settings;
use crate::host::netlink::Socket;
use crate::host::store::Store;
use anyhow::{Context, Result};
use branch::Branch;
use carried::Carried;
use classifier::{Classification, Group, Match};
use device::Journey;
use flow::{Connection, Flow};
use managed::Link;
use namespaces::Namespaces;
use nix::sys::socket::SockProtocol;
use reserv_model::{ErrorKind, Id, Kind, Rate, Resource, ResourceKind, Tree};
use serde::{Deserialize, Serialize};
use socket::{Inspected, Marked};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use tracing::warn;
use tunnel::Tunnels;

pub const KINDS: [ResourceKind; 2] = [ResourceKind::LinkOut, ResourceKind::LinkIn];
/// How often the links look beyond their queues. It is a little under a second, so that no tick just misses it.
const INSPECTION: Duration = Duration::from_millis(900);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Direction {
    Out,
    In,
}

impl Direction {
    fn kind(self) -> ResourceKind {
        match self {
            Self::Out => ResourceKind::LinkOut,
            Self::In => ResourceKind::LinkIn,
        }
    }

    fn resource(self, interface: &str) -> String {
        match self {
            Self::Out => interface.into(),
            Self::In => format!("{interface}.in"),
        }
    }
}

/// The ways to the kernel, and the record of what was changed there.
struct Kernel {
    route: Socket,
    netfilter: Socket,
    live: Store,
}

impl Kernel {
    fn open(live: Store) -> Result<Self> {
        let route = Socket::open(SockProtocol::NetlinkRoute).context("cannot open a netlink socket")?;
        let netfilter = Socket::open(SockProtocol::NetlinkNetFilter).context("this kernel lacks nftables")?;
        Ok(Self { route, netfilter, live })
    }

    /// Restores every recorded link that is not to be kept, and returns the first failure.
    fn give_back(&mut self, kept: &HashSet<String>) -> Result<()> {
        let mut outcome = Ok(());
        for name in claim::recorded(&self.live).iter().filter(|&name| !kept.contains(name)) {
            outcome =
                outcome.and(claim::give_back(self, name).with_context(|| format!("cannot restore {name}")));
        }
        outcome
    }
}

struct Binding {
    queue: Id,
    socket: Inspected,
    marked: Option<Marked>,
}

#[derive(Default)]
pub struct Links {
    /// None with no links, so that the daemon runs on a kernel without nftables.
    kernel: Option<Kernel>,
    /// The record of changes, for when the first link comes later. None once the daemon is stopping.
    live: Option<Store>,
    containers: Namespaces,
    namespace: Option<u64>,
    links: BTreeMap<Id, Link>,
    /// By the socket's inode and the link's root. Where sockets share a port, the newest decides.
    bindings: BTreeMap<(u64, Id), Binding>,
    /// The default queues of each group, one for each link.
    domains: HashMap<Group, Vec<Id>>,
    /// The UDP sockets of domains that have an incoming queue. They may never send anything to learn from.
    receivers: Vec<(Flow, Id)>,
    carried: Carried,
    tunnels: Tunnels,
    /// The addresses of pods, each with the default queue of its domain on a link.
    hosts: Vec<(IpAddr, Id)>,
    unified: Option<usize>,
    unified_tree: Option<PathBuf>,
    /// The cgroup and the default queue of each domain, as last given.
    classified: Vec<(String, Id)>,
    inspected: Option<Instant>,
}

impl Links {
    fn link(&mut self, root: Id) -> Result<(&mut Link, &mut Kernel)> {
        self.links.get_mut(&root).zip(self.kernel.as_mut()).context("that is not a managed link")
    }

    fn root_for(&mut self, journey: &Journey, direction: ResourceKind) -> Option<Id> {
        let route = &mut self.kernel.as_mut()?.route;
        let hop = device::way_out(route, journey)?;
        let links = self.links.values();
        let links =
            links.filter(|link| link.direction.kind() == direction && link.is_on(journey.to, &hop, route));
        // An uplink is narrower than any link. The interface that the route names comes before those below it.
        let rank = |link: &&Link| (link.branch == Branch::Link, link.index() != Some(hop.interface));
        links.min_by_key(rank).map(|link| link.root)
    }

    /// The class that a connection has on a link, if it has one of its own.
    fn class_of(&mut self, root: Id, wanted: &Classification, connection: &Connection) -> Option<u32> {
        let flow = *connection.socket.flows.first()?;
        wanted.of_connection(flow).or_else(|| {
            let class = wanted.inherited_by(&connection.socket)?;
            let journey = Journey { from: Some(flow.local.ip()), ..Journey::to(flow.peer?.ip()) };
            let (link, kernel) = self.link(root).ok()?;
            let hop = device::way_out(&mut kernel.route, &journey)?;
            link.is_on(journey.to, &hop, &mut kernel.route).then_some(class)
        })
    }

    /// Tells each link what its streams' connections have counted, or why that is not known.
    fn inspect(&mut self, tree: &Tree, wanted: &[(Id, Classification)], surveyed: Result<()>) {
        let listed = surveyed.and_then(|()| match wanted.iter().all(|(_, wanted)| wanted.is_empty()) {
            true => Ok((Vec::new(), Vec::new())),
            false => {
                let own = own_connections()?;
                Ok((own, self.containers.connections()?))
            }
        });
        self.containers.close_unused();
        for (root, wanted) in wanted {
            let connections = match &listed {
                Ok((own, forwarded)) => {
                    let own = own.iter().filter_map(|one| Some((self.class_of(*root, wanted, one)?, one)));
                    let forwarded = forwarded
                        .iter()
                        .filter_map(|one| Some((wanted.of_forwarded(*one.socket.flows.first()?)?, one)));
                    Ok(own.chain(forwarded).collect())
                }
                Err(error) => Err(format!("cannot list sockets (modules tcp_diag, udp_diag): {error:#}")),
            };
            if let Ok((link, kernel)) = self.link(*root) {
                link.inspect(kernel, tree, connections);
            }
        }
    }

    /// The resources of the same interface in the other direction.
    fn counterparts(&self, root: Id) -> Vec<Id> {
        let Some(Link { settings, direction, .. }) = self.links.get(&root) else { return Vec::new() };
        let is_other =
            |link: &&Link| link.direction != *direction && link.settings.interface == settings.interface;
        self.links.values().filter(is_other).map(|link| link.root).collect()
    }

    fn classification(&self, root: Id) -> Classification {
        let link = &self.links[&root];
        let counterparts = self.counterparts(root);
        let mut wanted = Classification::default();
        for (&group, queues) in &self.domains {
            wanted
                .groups
                .extend(queues.iter().find_map(|&queue| link.class(queue)).map(|class| (group, class)));
        }
        let receivers = self.receivers.iter();
        wanted
            .flows
            .extend(receivers.filter_map(|&(flow, queue)| Some((Match::all_of(flow), link.class(queue)?))));
        let hosts = self.hosts.iter();
        wanted.flows.extend(hosts.filter_map(|&(host, queue)| Some((Match::host(host), link.class(queue)?))));
        for &(client, port, queue) in &self.carried.audiences {
            let class = link.class(queue);
            wanted
                .flows
                .extend(Match::audience(client, port).into_iter().filter_map(|it| Some((it, class?))));
        }
        for &(endpoint, port, queue) in &self.carried.endpoints {
            wanted.flows.extend(link.class(queue).map(|class| (Match::endpoint(endpoint, port), class)));
        }
        let forwarded = self.carried.forwarded.iter();
        wanted.flows.extend(
            forwarded.filter_map(|&(flow, queue)| Some((Match::forwarded(flow), link.class(queue)?))),
        );
        let carried = self
            .carried
            .flows
            .iter()
            .map(|(flow, bound, queue)| (std::slice::from_ref(flow), *bound, *queue));
        let sockets = self.bindings.iter().map(|(&(_, bound), it)| (&it.socket.flows[..], bound, it.queue));
        for (flows, bound, queue) in carried.chain(sockets) {
            let flows = flows.iter().copied();
            if let Some(class) = link.class(queue) {
                wanted.flows.extend(flows.map(|flow| (Match::all_of(flow), class)));
            } else if counterparts.contains(&bound) {
                let acknowledgements = flows.filter(Flow::is_tcp_connection).map(Match::acknowledgements_of);
                let class = link.branch.class(classes::ACKNOWLEDGEMENTS);
                wanted.flows.extend(acknowledgements.map(|packets| (packets, class)));
            }
        }
        wanted
    }

    fn reclassify(&mut self, roots: impl IntoIterator<Item = Id>) -> Result<()> {
        roots.into_iter().try_for_each(|root| {
            let wanted = self.classification(root);
            let (link, kernel) = self.link(root)?;
            link.classify(kernel, wanted)
        })
    }

    fn reclassify_interface(&mut self, root: Id) -> Result<()> {
        self.reclassify([root].into_iter().chain(self.counterparts(root)))
    }

    /// Follows the sockets that can still get a port or a peer, and finds the UDP sockets of domains.
    fn survey(&mut self) -> Result<()> {
        self.carried.survey()?;
        let incoming = self.links.values().filter(|link| link.direction == Direction::In);
        let is_incoming = |&queue: &Id| incoming.clone().any(|link| link.class(queue).is_some());
        let queues = self.domains.iter().map(|(group, queues)| (group.id, queues.iter().copied()));
        let queues: Vec<(u64, Id)> = queues
            .flat_map(|(id, queues)| queues.filter(is_incoming).map(move |queue| (id, queue)))
            .collect();
        let unsettled = self.bindings.values().filter(|binding| !binding.socket.is_settled);
        let mut protocols: BTreeSet<u8> = unsettled.map(|binding| binding.socket.protocol).collect();
        protocols.extend((!queues.is_empty()).then_some(flow::UDP));
        self.receivers.clear();
        for protocol in protocols {
            for listed in flow::list(&mut Socket::open(SockProtocol::NetlinkSockDiag)?, protocol)? {
                for (_, binding) in
                    self.bindings.range_mut((listed.inode, Id(0))..=(listed.inode, Id(u64::MAX)))
                {
                    binding.socket.flows.clone_from(&listed.flows);
                    binding.socket.is_settled = protocol == flow::TCP;
                }
                let own =
                    queues.iter().filter(|(group, _)| protocol == flow::UDP && listed.group == Some(*group));
                self.receivers
                    .extend(own.flat_map(|&(_, queue)| listed.flows.iter().map(move |&it| (it, queue))));
            }
        }
        Ok(())
    }

    fn group(&mut self, path: &str) -> Result<Group> {
        if self.unified_tree.is_none() {
            let mounts = reserv_mounts::Mounts::read()?;
            let whole = mounts.all().iter().find(|it| it.kind == "cgroup2" && it.root.as_os_str() == "/");
            self.unified_tree = whole.map(|it| it.point.clone());
        }
        let mount =
            self.unified_tree.as_ref().context("a domain's sockets need the cgroup2 filesystem mounted")?;
        let folder = mount.join(path.trim_start_matches('/'));
        let id = folder.metadata().with_context(|| format!("cannot find {}", folder.display()))?.ino();
        Ok(Group { id, level: path.split('/').filter(|name| !name.is_empty()).count() as u32 })
    }

    /// The root of the managed link that carries a connected socket's traffic in the given direction.
    pub fn link_of(&mut self, socket: BorrowedFd, direction: ResourceKind) -> Option<Id> {
        self.kernel.as_ref()?;
        let flow = *socket::inspect(socket, self.namespace).ok()?.flows.first()?;
        self.root_for(&socket::journey(socket, &flow)?, direction)
            .filter(|root| self.links[root].is_limited())
    }

    /// The same for traffic with `peer`, when there is no connected socket to ask.
    pub fn link_towards(&mut self, peer: IpAddr, direction: ResourceKind) -> Option<Id> {
        self.root_for(&Journey::to(peer), direction).filter(|root| self.links[root].is_limited())
    }

    /// Gives all the queues that stand for a route. They apply from the next tick.
    pub fn carry(&mut self, tree: &Tree, queues: &[(Route, Id)]) {
        let mut tunnel = |route: Route| self.tunnels.to(&mut self.kernel.as_mut()?.route, route.peer()?);
        let loans =
            self.carried.choose(tree, queues, |route| tunnel(route).map_or(Vec::new(), |it| it.routes()));
        self.links.values_mut().for_each(|link| link.lend(loans.clone()));
    }

    /// Gives all the groups, by path, whose other sockets use a domain's default queue.
    fn set_domains(&mut self, tree: &Tree, domains: &[(String, Id)]) -> Result<()> {
        let mut groups: HashMap<Group, Vec<Id>> = HashMap::new();
        for (path, queue) in domains {
            let queue = leaf(tree, *queue);
            let (link, kernel) = self.link(tree[queue].root)?;
            if link.class_for(kernel, tree, queue)? != link.branch.class(classes::DEFAULT) {
                groups.entry(self.group(path)?).or_default().push(queue);
            }
        }
        let before = std::mem::replace(&mut self.domains, groups);
        self.reclassify(self.links.keys().copied().collect::<Vec<_>>()).inspect_err(|_| self.domains = before)
    }
}

impl Backend for Links {
    fn kinds(&self) -> &'static [ResourceKind] {
        &KINDS
    }

    fn update(&mut self, tree: &Tree, id: Id) -> Result<()> {
        // The engine refuses minimums there.
        if !self.links.contains_key(&tree[id].root) && tree.resource(id).unenforceable.is_some() {
            return Ok(());
        }
        let (link, kernel) = self.link(tree[id].root)?;
        link.update(kernel, tree, id)
    }

    fn remove(&mut self, tree: &Tree, id: Id, root: Id) {
        if let Ok((link, kernel)) = self.link(root) {
            link.remove(kernel, tree, id);
        }
    }

    fn set_workloads(&mut self, tree: &Tree, workloads: &[Workload]) -> Result<()> {
        let Some(unified) = self.unified else { return Ok(()) };
        let mut domains = Vec::new();
        let mut hosts = Vec::new();
        for workload in workloads {
            for id in workload.domain.entries().filter(|&id| self.links.contains_key(&tree[id].root)) {
                domains.push((workload.places[unified].path.clone(), tree.default_queue(id)));
                hosts.extend(workload.addresses.iter().map(|&host| (host, tree.default_queue(id))));
            }
        }
        if std::mem::replace(&mut self.hosts, hosts) != self.hosts || domains != self.classified {
            self.set_domains(tree, &domains)?;
            self.classified = domains;
        }
        Ok(())
    }

    fn bind(&mut self, tree: &Tree, socket: BorrowedFd, inode: u64, queue: Id) -> Result<()> {
        let inspected = socket::inspect(socket, self.namespace)?;
        let queue = leaf(tree, queue);
        let root = tree[queue].root;
        let earlier = self.bindings.get(&(inode, root)).and_then(|binding| binding.marked);
        let (link, kernel) = self.link(root)?;
        let class = link.class_for(kernel, tree, queue)?;
        let mark = || Marked::new(socket, class, Rate(tree.share(queue).min), earlier);
        let marked =
            (link.direction == Direction::Out).then(mark).transpose().context("cannot set SO_PRIORITY")?;
        self.bindings.insert((inode, root), Binding { queue, socket: inspected, marked });
        self.reclassify_interface(root).inspect_err(|_| self.unbind(tree, Some(socket), inode, queue))
    }

    fn unbind(&mut self, tree: &Tree, socket: Option<BorrowedFd>, inode: u64, queue: Id) {
        let Ok(root) = tree.get(queue).map(|queue| queue.root) else { return };
        // The socket may have been bound to another queue of the link since.
        if self.bindings.get(&(inode, root)).is_none_or(|binding| binding.queue != leaf(tree, queue)) {
            return;
        }
        if let Some((marked, socket)) =
            self.bindings.remove(&(inode, root)).and_then(|it| it.marked).zip(socket)
        {
            marked.undo(socket);
        }
        if let Err(error) = self.reclassify_interface(root) {
            warn!("{error:#}");
        }
    }

    fn set_discipline(&mut self, tree: &Tree, queue: Id, text: &str) -> reserv_model::Result<String> {
        let outcome = self.link(tree.get(queue)?.root);
        let outcome = outcome.and_then(|(link, kernel)| link.set_discipline(kernel, tree, queue, text));
        outcome.map_err(|error| {
            error.downcast().unwrap_or_else(|it| ErrorKind::Failed.because(format!("{it:#}")))
        })
    }

    fn tick(&mut self, tree: &Tree, _: &[Workload]) -> Vec<(Id, u64)> {
        let surveyed = self.survey();
        let wanted: Vec<_> = self.links.keys().map(|&root| (root, self.classification(root))).collect();
        if self.inspected.is_none_or(|then| then.elapsed() >= INSPECTION) {
            self.inspected = Some(Instant::now());
            self.inspect(tree, &wanted, surveyed);
        }
        for (root, wanted) in wanted {
            if let Ok((link, kernel)) = self.link(root) {
                link.tick(kernel, tree, wanted);
            }
        }
        Vec::new()
    }

    fn capacities(&self) -> Vec<Capacity> {
        let capacity = |link: &Link| {
            let Resource { capacity, overhead, .. } = link.resource();
            Capacity { root: link.root, capacity, overhead }
        };
        self.links.values().filter(|link| link.branch == Branch::Uplink).map(capacity).collect()
    }

    fn observe(&self, tree: &Tree, id: Id) -> Observed {
        match self.links.get(&tree[id].root) {
            Some(link) => link.observe(tree, id),
            None => Observed::unenforced(
                tree.resource(id).unenforceable.clone().or_else(|| Some("the daemon is stopping".into())),
            ),
        }
    }

    fn stop(&mut self) {
        self.links.clear();
        self.live = None;
        if let Some(Err(error)) = self.kernel.take().map(|mut kernel| kernel.give_back(&HashSet::new())) {
            warn!("{error:#}");
        }
    }
}

/// Traffic for an internal reservation uses its `q0`.
fn leaf(tree: &Tree, id: Id) -> Id {
    if tree[id].kind == Kind::Internal { tree.default_queue(id) } else { id }
}
