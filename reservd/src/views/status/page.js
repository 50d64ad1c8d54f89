// @ts-check
// Shows status.json, anew each second. Whatever the daemon sends becomes a text node, and never markup.

/**
 * @typedef {{title: ?string, file: ?string, program: string, client: ?string, container: ?string}} Viewer
 * @typedef {Viewer & {reservation: string, reserved: number, delivered: number, shortfall: number,
 *   lead: ?number}} Stream
 * @typedef {Viewer & {kind: string, seconds_ago: number, message: string, advice: string}} Incident
 * @typedef {{name: string, rate: number, streams: number}} Room
 * @typedef {{name: string, kind: string, capacity: number, reserved: number, delivered: number,
 *   enforcement: string, reason: ?string, room: Room[], unreserved: number, held_to: ?number,
 *   stream_count: number, streams: Stream[]}} Resource
 * @typedef {{shows_names: boolean, resources: Resource[], incidents: Incident[]}} Report
 */

const REFRESH_MS = 1000;
const TIMEOUT_MS = 5000;
const TOKEN_KEY = "reserv-token";

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @type {(kbit: number) => string} */
function rate(kbit) {
  if (kbit < 1000) return `${kbit} kbit/s`;
  if (kbit < 1e6) return `${Number((kbit / 1000).toPrecision(3))} Mbit/s`;
  return `${Number((kbit / 1e6).toPrecision(3))} Gbit/s`;
}

/** @type {(seconds: number) => string} */
function ago(seconds) {
  if (seconds < 120) return `${seconds} s ago`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min ago`;
  return `${Math.floor(seconds / 3600)} h ago`;
}

/** @type {(viewer: Viewer) => string} */
function who({ program, client, container }) {
  return [program, container && `in container ${container}`, client && `for ${client}`].filter(Boolean).join(" ");
}

/** @type {(room: Room[]) => string} */
function roomText(room) {
  const [largest, ...smaller] = room.filter((size) => size.streams > 0);
  if (!largest) return "No room for another HD stream";
  const fit = largest.streams === 1 ? "stream fits" : "streams fit";
  const others = smaller.map((size) => `, or ${size.streams} HD`).join("");
  return `${largest.streams} more ${largest.name} ${fit}${others}`;
}

/** @type {(name: string, value: string, className?: string) => HTMLElement} */
function figure(name, value, className = "") {
  return element("div", "", element("p", className, value), element("p", "quiet", name));
}

/** @type {(stream: Stream) => HTMLElement} */
function streamRow(stream) {
  const title = element("p", "title", stream.title ?? stream.reservation);
  title.title = stream.file ?? "";
  const about = element("div", "", title, element("p", "quiet", who(stream)));
  if (stream.shortfall > 0) about.append(element("p", "bad", `${rate(stream.shortfall)} short`));
  const row = element("li", "stream", about, figure("reserved", rate(stream.reserved)));
  row.append(figure("now", rate(stream.delivered), stream.shortfall > 0 ? "bad" : ""));
  if (stream.lead !== null) row.append(figure("lead", `${stream.lead.toFixed(1)} s`));
  return row;
}

/** @type {(resource: Resource) => HTMLElement} */
function resourceCard(resource) {
  const heading = element("h2", "", `${resource.name} `, element("span", "quiet", resource.kind));
  const hasRoom = resource.room.some((size) => size.streams > 0);
  const room = element("p", hasRoom ? "room good" : "room warning", roomText(resource.room));
  room.title = resource.room.map((size) => `${size.name} is ${rate(size.rate)}`).join(", ");
  const filled = element("div", "");
  filled.style.width = `${(100 * resource.reserved) / resource.capacity}%`;
  const use = `${rate(resource.reserved)} of ${rate(resource.capacity)} reserved, ${rate(resource.delivered)} in use`;
  const card = element("section", "", element("header", "", heading, room), element("div", "bar", filled));
  card.append(element("p", "quiet", use));
  if (resource.held_to !== null) {
    const held = `Unreserved work is held back to ${rate(resource.held_to)}, and gets ${rate(resource.unreserved)}.`;
    card.append(element("p", "warning", held));
  } else if (resource.unreserved > 0) {
    card.append(element("p", "quiet", `Unreserved work gets ${rate(resource.unreserved)}.`));
  }
  if (resource.enforcement !== "full") {
    const level = resource.enforcement === "none" ? "Not enforced" : "Partly enforced";
    card.append(element("p", "warning", `${level}: ${resource.reason}`));
  }
  const list = element("ul", "", ...resource.streams.map(streamRow));
  const unlisted = resource.stream_count - resource.streams.length;
  if (unlisted > 0) list.append(element("li", "quiet", `${unlisted} more streams, which reserv ls lists`));
  card.append(list);
  return card;
}

/** @type {(incident: Incident) => HTMLElement} */
function incidentRow(incident) {
  const kind = element("span", "bad", incident.kind === "refusal" ? "Refused " : "Fell short ");
  const when = [who(incident), ago(incident.seconds_ago)].filter(Boolean).join(", ");
  return element(
    "li",
    "",
    element("p", "title", kind, incident.title ?? ""),
    element("p", "quiet", when),
    element("p", "", incident.message),
    element("p", "quiet", incident.advice),
  );
}

/** @type {(text: string, className: string) => void} */
function summarise(text, className) {
  const summary = byId("summary");
  summary.className = className;
  // A screen reader announces each change.
  if (summary.textContent !== text) summary.textContent = text;
}

/** @type {(report: Report) => void} */
function show({ shows_names, resources, incidents }) {
  const streams = resources.flatMap((resource) => resource.streams);
  const short = streams.filter((stream) => stream.shortfall > 0).length;
  if (short > 0) summarise(`${short} ${short === 1 ? "stream is" : "streams are"} falling short`, "bad");
  else if (streams.length > 0) summarise("No stream is falling short", "good");
  else summarise("Nothing is playing", "");
  const noResources = element("section", "", "No disk or link is managed. Name one in reservd.toml.");
  byId("resources").replaceChildren(...(resources.length ? resources.map(resourceCard) : [noResources]));
  const noIncidents = element("li", "quiet", "None since the daemon started.");
  byId("incidents").replaceChildren(...(incidents.length ? incidents.map(incidentRow) : [noIncidents]));
  byId("unlock").hidden = shows_names;
}

/** @type {(token: string) => void} */
function useToken(token) {
  const fitsInAHeader = /^[!-~]+$/.test(token.trim());
  if (fitsInAHeader) localStorage.setItem(TOKEN_KEY, token.trim());
  byId("wrong-token").hidden = fitsInAHeader;
}

/** The part of an address after `#` is sent to no server, so the token stays out of logs. @type {() => void} */
function takeTokenFromAddress() {
  if (!location.hash.startsWith("#token=")) return;
  useToken(location.hash.slice("#token=".length));
  history.replaceState(null, "", location.pathname);
}

/** @type {() => Promise<Report>} */
async function load() {
  const token = localStorage.getItem(TOKEN_KEY);
  /** @type {Record<string, string>} */
  const headers = token ? { "Reserv-Token": token } : {};
  const response = await fetch("status.json", { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (token && response.status === 403) {
    localStorage.removeItem(TOKEN_KEY);
    byId("wrong-token").hidden = false;
    return load();
  }
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

/** @type {() => Promise<void>} */
async function refresh() {
  try {
    const report = await load();
    // Redrawing would drop the text that someone is about to copy.
    if (getSelection()?.isCollapsed ?? true) show(report);
    document.body.classList.remove("stale");
  } catch {
    summarise("Cannot reach reservd. These figures are old.", "bad");
    document.body.classList.add("stale");
  }
  setTimeout(refresh, REFRESH_MS);
}

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  useToken(/** @type {HTMLInputElement} */ (byId("token")).value);
});
addEventListener("hashchange", takeTokenFromAddress);
takeTokenFromAddress();
refresh();
