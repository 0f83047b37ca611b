// The status page's script. It is one file because the page's policy admits one script, by its hash.
// It keeps to ES2020 without `?.` and `??`, which Debian's eslint cannot parse.

/**
 * @typedef {{paper: bigint, wire: bigint}} Messages
 * @typedef {{round: bigint, remainder: bigint, slack: bigint, messages: Messages}} Round
 * @typedef {{name: string, state: string, reported: bigint, credit: bigint}} Holder
 * @typedef {{name: string, state: string, credit: bigint, ahead: boolean}} Member
 * @typedef {{at_least: bigint, at_most: bigint, reached: boolean}} Total
 * @typedef {Total & {
 *   name: string, threshold: bigint, strategy: string, marks: (bigint | string)[], max_credit: bigint | null,
 *   window: string | null, timezone: string, window_end: string | null, previous: Total | null,
 *   unreachable_credit: bigint, written_off: bigint, rounds: bigint, messages: Messages,
 *   by_kind: Record<string, bigint>, by_round: Round[], players: Holder[],
 * }} Tracker
 * @typedef {{trackers: Tracker[], next: string | null}} Listing
 * @typedef {{
 *   seq: bigint, kind: string, tracker: string, threshold: bigint, total: bigint, player: string | null,
 *   event_id: string | null, exact: boolean, time: string,
 * }} Alarm
 * @typedef {{
 *   id: string, granting: boolean, trackers: bigint, last_alarm: bigint, players: Member[], warnings: string[],
 * }} Cluster
 * @typedef {{cluster: Cluster, listing: Listing, alarms: Alarm[], selected: Tracker | string}} Snapshot
 * @typedef {Node | string | false} Child
 * @typedef {Record<string, string | number>} Attributes
 */

const PAGE_SIZE = 10;
const ALARMS_SHOWN = 8n;
const SHORTEST_PAUSE_MS = 1000;
const LONGEST_PAUSE_MS = 10000;
const PATIENCE_MS = 5000;
const TYPING_PAUSE_MS = 150;
const TOKEN_KEY = "tallyline-admin-token";

// Reading the API

class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * Reads every number as a bigint, since JSON.parse rounds from 2^53 on. The API writes no signs or fractions.
 * @param {string} text
 */
function parseExactly(text) {
  const boxed = text.replace(/"(?:[^"\\]|\\.)*"|\d+/g, (token) => (token[0] === '"' ? token : `{"#":"${token}"}`));
  return JSON.parse(boxed, (_, value) => (value && value["#"] ? BigInt(value["#"]) : value));
}

/**
 * @param {string} path Relative, so that a proxy may serve the page under a prefix.
 * @param {AbortSignal} signal
 */
async function read(path, signal) {
  const headers = new Headers(view.token ? { Authorization: `Bearer ${view.token}` } : {});
  const response = await fetch(path, { headers, signal, cache: "no-store" });
  const text = await response.text();
  if (response.ok) return parseExactly(text);
  const isOurs = response.headers.get("Content-Type") === "application/json";
  throw new Refusal(response.status, (isOurs && JSON.parse(text).error) || `status ${response.status}`);
}

/**
 * Never an exact read: watching must cause no traffic to players.
 * @param {string} name @param {AbortSignal} signal
 * @returns {Promise<Tracker | string>} The tracker, or why it cannot be shown.
 */
async function readTracker(name, signal) {
  if (name === "." || name === "..") return "A browser cannot put this name in a path. Use `tallyline status`.";
  try {
    return await read(`v1/trackers/${encodeURIComponent(name)}`, signal);
  } catch (error) {
    if (error instanceof Refusal && [400, 404].includes(error.status)) return "There is no tracker of this name.";
    throw error;
  }
}

/** @param {AbortSignal} signal @returns {Promise<Snapshot>} */
async function readSnapshot(signal) {
  /** @type {Cluster} */
  const cluster = await read("v1/cluster", signal);
  const after = cluster.last_alarm > ALARMS_SHOWN ? cluster.last_alarm - ALARMS_SHOWN : 0n;
  const query = new URLSearchParams({ search: view.search, after: view.cursors[0] || "", limit: `${PAGE_SIZE}` });
  const [listing, { alarms }, selected] = await Promise.all([
    read(`v1/trackers?${query}`, signal),
    read(`v1/alarms?after=${after}&limit=${ALARMS_SHOWN}`, signal),
    selectedName() && readTracker(selectedName(), signal),
  ]);
  return { cluster, listing, alarms: alarms.reverse(), selected };
}

// Building and patching elements

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** @param {Child} child @returns {child is Node | string} */
const isPresent = (child) => child !== false;

/** @param {Element} element @param {Attributes} attributes @param {Child[]} children Strings become text. */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.append(...children.filter(isPresent));
  return element;
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {Node} node */
const identity = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;

/**
 * Changes only what differs, because a node that is replaced or moved loses its focus, selection and scroll.
 * @param {Node} parent @param {Node[]} wanted
 */
function patchChildren(parent, wanted) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const node of parent.childNodes) spare.set(identity(node), [...(spare.get(identity(node)) || []), node]);
  const nodes = wanted.map((model) => {
    const kept = (spare.get(identity(model)) || []).shift();
    return kept ? patchNode(kept, model) : model;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  nodes.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] || null);
  });
}

/** @param {Node} node @param {Node} model */
function patchNode(node, model) {
  if (node.isEqualNode(model)) return node;
  if (node instanceof Element && model instanceof Element) {
    for (const name of node.getAttributeNames()) if (!model.hasAttribute(name)) node.removeAttribute(name);
    for (const { name, value } of model.attributes) {
      if (node.getAttribute(name) !== value) node.setAttribute(name, value);
    }
    patchChildren(node, [...model.childNodes]);
  } else {
    node.nodeValue = model.nodeValue;
  }
  return node;
}

/** @param {string} id @param {Child[]} children */
const show = (id, ...children) => patchChildren(byId(id), [...html("div", {}, ...children).childNodes]);

// Words and numbers

/** @param {bigint | number} value */
const count = (value) => value.toLocaleString("en-US");
/** @param {bigint | number} value @param {string} noun */
const counted = (value, noun) => `${count(value)} ${noun}${Number(value) === 1 ? "" : "s"}`;
/** @param {Total} total */
const range = ({ at_least: least, at_most: most }) => count(least) + (least === most ? "" : ` to ${count(most)}`);
/** @param {Tracker} tracker */
const isTemplate = (tracker) => tracker.name.endsWith("*");

/** @param {string | number} time */
function moment(time) {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  const text = date.toLocaleString([], { dateStyle: isToday ? undefined : "medium", timeStyle: "medium" });
  return html("time", { datetime: date.toISOString(), title: date.toISOString() }, text);
}

/**
 * A percentage rounds up, as at the coordinator.
 * @param {bigint | string} mark @param {bigint} threshold
 */
function markValue(mark, threshold) {
  return typeof mark === "bigint" ? mark : (threshold * BigInt(Math.round(parseFloat(mark) * 100)) + 9999n) / 10000n;
}

// Small parts

/** @param {string} text */
const userText = (text) => html("span", { class: "name" }, text);
/** @param {string} text @param {string} tone */
const badge = (text, tone = "") => html("span", { class: `badge ${tone}` }, text);
/** @param {string} text @param {string} tag */
const empty = (text, tag = "p") => html(tag, { class: "empty" }, text);
/** @param {string} state */
const stateBadge = (state) => badge(state, { connected: "good", unreachable: "warning" }[state]);
/** @param {string} name @param {Attributes} attributes */
const trackerLink = (name, attributes = {}) =>
  html("a", { class: "name", href: `#${new URLSearchParams({ tracker: name })}`, ...attributes }, name);

/** @param {string} label @param {string[]} columns @param {[string, ...Child[]][]} rows Each begins with its name. */
function table(label, columns, rows) {
  const head = html("tr", {}, ...columns.map((column) => html("th", { scope: "col" }, column)));
  const body = rows.map(([name, ...cells]) =>
    html("tr", { "data-key": name },
      html("th", { scope: "row", class: "name" }, name),
      ...cells.map((cell) => html("td", {}, cell))));
  return html("div", { class: "scroller", role: "group", "aria-label": label, tabindex: 0 },
    html("table", {}, html("thead", {}, head), html("tbody", {}, ...body)));
}

// Drawings. They are SVG in percentages, since the policy forbids style attributes and text must not scale.

/** @param {number} share */
const percent = (share) => `${(100 * share).toFixed(2)}%`;

/** @param {Tracker} tracker */
function progress(tracker) {
  const { threshold, reached } = tracker;
  /** @param {bigint} value */
  const place = (value) => percent(value >= threshold ? 1 : Number(value) / Number(threshold));
  /** @param {string} kind @param {bigint} value */
  const bar = (kind, value) => svg("rect", { class: kind, y: "20%", height: "60%", width: place(value), rx: 2 });
  const ticks = tracker.marks
    .map((mark) => markValue(mark, threshold))
    .filter((value) => value <= threshold)
    .map((value) => svg("line", { class: "tick", x1: place(value), x2: place(value), y2: "100%" }));
  const marks = tracker.marks.length > 0 ? `, with marks at ${tracker.marks.join(", ")}` : "";
  const label = `${range(tracker)} of ${count(threshold)}${marks}`;
  return html("div", {},
    html("p", { class: "spread figures" },
      html("span", {}, range(tracker)),
      html("span", { class: "quiet" }, `of ${count(threshold)}`)),
    svg("svg", { class: reached ? "range reached" : "range", role: "img", "aria-label": label },
      bar("track", threshold), bar("faint", tracker.at_most), bar("solid", tracker.at_least), ...ticks));
}

const PLOT = { left: 0.12, width: 0.88, bottom: 0.84, height: 0.78 };

/** @param {number} index @param {Round[]} rounds */
const plotX = (index, rounds) => PLOT.left + (PLOT.width * (index + 0.5)) / rounds.length;
/** @param {number} share */
const plotY = (share) => percent(PLOT.bottom - PLOT.height * share);

/**
 * @param {string} title @param {Element} note @param {Round[]} rounds
 * @param {number[]} levels The values of the grid's lines, from the bottom up.
 * @param {Node[]} shapes
 */
function chart(title, note, rounds, levels, shapes) {
  const grid = levels.flatMap((level, index) => {
    const y = plotY(index / (levels.length - 1));
    const text = level >= 1e15 ? level.toExponential(0) : level.toLocaleString("en-US", { notation: "compact" });
    return [
      svg("line", { class: "rule", x1: percent(PLOT.left), x2: "100%", y1: y, y2: y }),
      svg("text", { x: percent(PLOT.left), dx: -6, y, dy: 4, "text-anchor": "end" }, text),
    ];
  });
  const stride = Math.ceil(rounds.length / 6);
  const numbers = rounds.map(({ round }, index) => index % stride === 0 &&
    svg("text", { x: percent(plotX(index, rounds)), y: "99%", "text-anchor": "middle" }, count(round)));
  return html("figure", {},
    html("figcaption", { class: "spread" }, title, note),
    svg("svg", { class: "chart", role: "img", "aria-label": `${title}, as in the table of rounds` },
      ...grid, ...numbers, ...shapes));
}

/**
 * The scale is logarithmic because each round takes a share of what is left.
 * @param {Round[]} rounds
 */
function remainderChart(rounds) {
  const powers = rounds.map(({ remainder }) => Math.log10(Math.max(1, Number(remainder))));
  const half = Math.ceil(Math.max(1, ...powers) / 2);
  const points = powers.map((power, index) => ({ x: percent(plotX(index, rounds)), y: plotY(power / (2 * half)) }));
  const lines = points.slice(1).map(({ x, y }, index) =>
    svg("line", { class: "curve", x1: points[index].x, y1: points[index].y, x2: x, y2: y }));
  const dots = points.map(({ x, y }) => svg("circle", { class: "solid", cx: x, cy: y, r: 2.5 }));
  const note = html("span", { class: "legend" }, "logarithmic");
  return chart("Remainder by round", note, rounds, [1, 10 ** half, 100 ** half], [...lines, ...dots]);
}

/** @param {Round[]} rounds */
function messageChart(rounds) {
  const most = Math.max(10, ...rounds.map(({ messages }) => Number(messages.wire)));
  const step = 2 * 10 ** (Math.floor(Math.log10(most)) - 1);
  const top = Math.ceil(most / step) * step;
  const width = Math.min(0.06, (0.7 * PLOT.width) / rounds.length);
  /** @param {string} kind @param {bigint} value @param {number} index */
  const bar = (kind, value, index) => svg("rect", {
    class: kind,
    x: percent(plotX(index, rounds) - width / 2),
    y: plotY(Number(value) / top),
    width: percent(width),
    height: percent((PLOT.height * Number(value)) / top),
  });
  const bars = rounds.flatMap(({ messages }, index) =>
    [bar("faint", messages.wire, index), bar("solid", messages.paper, index)]);
  const note = html("span", { class: "legend" },
    html("span", { class: "key solid" }, "paper"), html("span", { class: "key faint" }, "wire"));
  return chart("Messages by round", note, rounds, [0, top / 2, top], bars);
}

// Sections

/** @param {Tracker} tracker */
function trackerRow(tracker) {
  const isChosen = tracker.name === selectedName();
  const traits = [tracker.strategy, tracker.window && `per ${tracker.window}`];
  if (!isTemplate(tracker)) traits.push(counted(tracker.messages.wire, "message"));
  return html("li", { class: isChosen ? "tracker chosen" : "tracker", "data-key": tracker.name },
    html("div", {},
      html("p", {},
        trackerLink(tracker.name, { "aria-current": `${isChosen}` }), " ",
        isTemplate(tracker) ? badge("template") : tracker.reached && badge("reached", "alarm"), " ",
        tracker.unreachable_credit > 0n && badge("unreachable credit", "warning")),
      html("p", { class: "quiet small" }, traits.filter(Boolean).join(" · "))),
    isTemplate(tracker) ? templateNote(tracker) : progress(tracker));
}

/** @param {Tracker} template */
function templateNote(template) {
  return html("p", { class: "quiet" }, `${count(template.threshold)} for each name that it matches`);
}

/** @param {Listing} listing */
function showTrackers({ trackers, next }) {
  const nothing = view.cursors.length > 0 ? "There are no more trackers."
    : view.search ? "No name holds this text. The search tells upper case from lower."
    : "There are no trackers yet. Make one with `tallyline tracker set`.";
  show("trackers", ...trackers.map(trackerRow), trackers.length === 0 && empty(nothing, "li"));
  show("page-number", `Page ${view.cursors.length + 1}`);
  // A button that is truly disabled would drop the keyboard's focus.
  byId("previous").setAttribute("aria-disabled", `${view.cursors.length === 0}`);
  byId("next").setAttribute("aria-disabled", `${next === null}`);
}

/** @param {Tracker} tracker */
function facts(tracker) {
  /** @param {string} term @param {Child} value @param {Attributes} attributes */
  const fact = (term, value, attributes = {}) => value !== false &&
    html("div", { "data-key": term, ...attributes }, html("dt", {}, term), html("dd", {}, value));
  const { marks, messages, previous } = tracker;
  const marksText = marks.map((mark) => (typeof mark === "bigint" ? count(mark) : mark)).join(" · ");
  const kinds = Object.entries(tracker.by_kind).map(([kind, total]) => `${count(total)} ${kind}`).join(" · ");
  return html("dl", { class: "facts" },
    fact("Strategy", tracker.strategy),
    fact("Window", tracker.window === null ? "none" : `${tracker.window}, ${tracker.timezone}`),
    fact("Window ends", tracker.window_end !== null && moment(tracker.window_end)),
    fact("Last window used", previous !== null && range(previous) + (previous.reached ? ", reached" : "")),
    fact("Marks", marksText || false),
    fact("Most credit for a player", tracker.max_credit !== null && count(tracker.max_credit)),
    fact("Unreachable credit", tracker.unreachable_credit > 0n && count(tracker.unreachable_credit)),
    fact("Written off", tracker.written_off > 0n && count(tracker.written_off)),
    fact("Rounds", !isTemplate(tracker) && count(tracker.rounds)),
    fact("Messages", !isTemplate(tracker) && `${count(messages.wire)} wire, ${count(messages.paper)} paper`),
    fact("Messages by kind", kinds || false, { class: "wide" }));
}

/** @param {Tracker} tracker @returns {Child[]} */
function detail(tracker) {
  if (isTemplate(tracker)) return [templateNote(tracker), facts(tracker)];
  const { by_round: rounds, players: holders } = tracker;
  const roundTable = table("Rounds", ["Round", "Remainder", "Slack", "Paper", "Wire"],
    [...rounds].reverse().map(({ round, remainder, slack, messages }) =>
      [count(round), count(remainder), count(slack), count(messages.paper), count(messages.wire)]));
  const holderTable = table("Holders", ["Player", "State", "Reported", "Credit"],
    holders.map(({ name, state, reported, credit }) => [name, stateBadge(state), count(reported), count(credit)]));
  return [
    progress(tracker),
    facts(tracker),
    rounds.length > 0 &&
      html("div", { class: "pair", "data-key": "charts" }, remainderChart(rounds), messageChart(rounds)),
    html("div", { class: "pair", "data-key": "tables" },
      html("div", { id: "rounds" },
        html("h3", {}, tracker.rounds > rounds.length ? `The last ${counted(rounds.length, "round")}` : "Rounds"),
        rounds.length > 0 ? roundTable : empty("No round has begun.")),
      html("div", { id: "holders" },
        html("h3", {}, "Holders"),
        holders.length > 0 ? holderTable : empty("No player has a part in this count."))),
  ];
}

/** @param {Tracker | string} selected */
function showSelected(selected) {
  byId("selected").hidden = !selectedName();
  show("selected-title", selectedName());
  show("detail", ...(typeof selected === "string" ? [empty(selected)] : detail(selected)));
}

/** @param {Cluster} cluster */
function showCluster({ id, granting, trackers, players, warnings }) {
  const connected = players.filter(({ state }) => state === "connected").length;
  show("summary", `Cluster ${id} · ${counted(trackers, "tracker")} · ${counted(connected, "player")} connected`);
  show("players", players.length === 0 ? empty("No player has joined.") : table("Players", ["Name", "State", "Credit"],
    players.map(({ name, state, credit, ahead }) =>
      [name, ahead ? badge(`${state}, ahead`, "alarm") : stateBadge(state), count(credit)])));
  const awaitsPlayers = !granting && !players.some(({ ahead }) => ahead);
  const waiting = awaitsPlayers ? ["no credit is granted until as many players have joined as --players asks for"] : [];
  show("halted", ...[...waiting, ...warnings].map((text) =>
    html("p", { class: "banner warning" }, html("strong", {}, "Warning: "), userText(text))));
}

/** @param {Alarm} alarm */
function alarmRow({ seq, kind, tracker, threshold, total, player, event_id: event, exact, time }) {
  const cause = player === null ? ["No single event"] : ["At ", userText(player)];
  if (event !== null) cause.push(", event ", userText(event));
  return html("li", { "data-key": `${seq}` },
    html("p", { class: "spread" }, trackerLink(tracker), html("span", { class: "quiet small" }, moment(time))),
    html("p", {},
      badge(kind, kind === "mark" ? "warning" : "alarm"),
      ` ${count(threshold)}`, total !== threshold && `, at a total of ${count(total)}`, " ",
      !exact && badge("not exact")),
    html("p", { class: "quiet small" }, ...cause));
}

/** @param {Snapshot} snapshot */
function showSnapshot({ cluster, listing, alarms, selected }) {
  showCluster(cluster);
  showTrackers(listing);
  showSelected(selected);
  show("alarms", ...alarms.map(alarmRow), alarms.length === 0 && empty("No alarm has fired.", "li"));
  show("connection", badge("Live", "good"));
  show("lost");
  byId("sign-in").hidden = true;
  byId("forget").hidden = !view.token;
  byId("dashboard").hidden = false;
  byId("dashboard").classList.remove("stale");
}

/** @param {unknown} error */
function showLost(error) {
  show("connection", badge("Not live", "alarm"));
  show("lost", html("p", { class: "banner alarm" },
    html("strong", {}, "Lost the coordinator. "),
    error instanceof Refusal && `The answer was: ${error.message}. `,
    view.updated > 0 && html("span", {}, "These figures are from ", moment(view.updated), ". "),
    "The page keeps trying."));
  byId("dashboard").classList.add("stale");
}

/** @param {string | false} problem */
function showSignIn(problem) {
  show("token-error", problem);
  keepToken("");
  view.updated = 0;
  for (const id of ["summary", "connection", "lost", "halted"]) show(id);
  for (const id of ["trackers", "selected-title", "detail", "players", "alarms"]) show(id);
  byId("dashboard").hidden = true;
  byId("forget").hidden = true;
  byId("sign-in").hidden = false;
  byId("token").focus();
}

// State and polling

const view = {
  token: storedToken(),
  search: "",
  /** @type {string[]} Where each page after the first begins, the current one first. */
  cursors: [],
  /** @type {string | null} */
  next: null,
  /** Set by the user's choice of a tracker, so that polling alone never moves the focus. */
  revealsSelected: false,
  updated: 0,
  timer: 0,
  request: new AbortController(),
};

const selectedName = () => new URLSearchParams(location.hash.slice(1)).get("tracker") || "";

function storedToken() {
  try {
    return sessionStorage.getItem(TOKEN_KEY) || "";
  } catch {
    return "";
  }
}

/** @param {string} token */
function keepToken(token) {
  view.token = token;
  try {
    if (token) sessionStorage.setItem(TOKEN_KEY, token);
    else sessionStorage.removeItem(TOKEN_KEY);
  } catch {
    // Where the browser blocks storage, the token lasts until the page is loaded again.
  }
}

function revealSelected() {
  view.revealsSelected = false;
  byId("selected-title").focus({ preventScroll: true });
  byId("selected").scrollIntoView({ block: "nearest" });
}

/**
 * Drops any poll under way, so that an old answer never covers a newer one.
 * @param {number} pauseMs
 */
function refresh(pauseMs = 0) {
  clearTimeout(view.timer);
  view.request.abort();
  view.request = new AbortController();
  view.timer = setTimeout(poll, pauseMs, view.request);
}

/** @param {AbortController} request */
async function poll(request) {
  const started = performance.now();
  const deadline = setTimeout(() => request.abort(), PATIENCE_MS);
  const outcome = await readSnapshot(request.signal).catch((/** @type {Error} */ error) => error);
  clearTimeout(deadline);
  if (request !== view.request) return;
  if (outcome instanceof Refusal && outcome.status === 401) {
    showSignIn(view.token !== "" && `The coordinator refused: ${outcome.message}.`);
    return;
  }
  // A large cluster is slow to read, and a watcher should take only a small part of the coordinator's time.
  const pauseMs = Math.min(LONGEST_PAUSE_MS, Math.max(SHORTEST_PAUSE_MS, 10 * (performance.now() - started)));
  if (!document.hidden) refresh("cluster" in outcome ? pauseMs : SHORTEST_PAUSE_MS);
  if ("cluster" in outcome) {
    view.updated = Date.now();
    view.next = outcome.listing.next;
    showSnapshot(outcome);
    if (view.revealsSelected) revealSelected();
  } else {
    showLost(outcome);
  }
}

/** @param {string[]} cursors @param {number} pauseMs */
function turnTo(cursors, pauseMs = 0) {
  view.cursors = cursors;
  view.next = null;
  refresh(pauseMs);
}

byId("search").addEventListener("input", () => {
  view.search = inputById("search").value;
  turnTo([], TYPING_PAUSE_MS);
});
byId("previous").addEventListener("click", () => turnTo(view.cursors.slice(1)));
byId("next").addEventListener("click", () => {
  if (view.next !== null) turnTo([view.next, ...view.cursors]);
});
byId("close").addEventListener("click", () => {
  const link = document.querySelector('#trackers [aria-current="true"]');
  (link instanceof HTMLElement ? link : byId("search")).focus();
  // An empty fragment would scroll to the top.
  location.hash = "tracker=";
});
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(inputById("token").value.trim());
  inputById("token").value = "";
  show("token-error");
  refresh();
});
byId("forget").addEventListener("click", () => {
  showSignIn(false);
  refresh();
});
window.addEventListener("hashchange", () => {
  view.revealsSelected = selectedName() !== "";
  refresh();
});
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && byId("sign-in").hidden) refresh();
});
refresh();
