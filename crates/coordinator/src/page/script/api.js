// The API's types, and reading it.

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
 *   by_kind: Record<string, bigint>, by_round: Round[], players: Holder[], unreached: string[],
 *   history: string | null, when_unavailable: string, mode: string, anchor: string | null, follows: string | null,
 *   held: bigint, refused: bigint, topped_up: bigint,
 * }} Tracker
 * @typedef {{trackers: Tracker[], next: string | null}} Listing
 * @typedef {{
 *   seq: bigint, kind: string, tracker: string, threshold: bigint, total: bigint, player: string | null,
 *   event_id: string | null, exact: boolean, time: string,
 * }} Alarm
 * @typedef {{
 *   id: string, granting: boolean, trackers: bigint, last_alarm: bigint, players: Member[], warnings: string[],
 *   role: string, leader: string | null,
 * }} Cluster
 * @typedef {{
 *   window_start: string | null, window_end: string, at_least: bigint, at_most: bigint, final: boolean,
 *   unbounded: boolean,
 * }} Usage
 * @typedef {{cluster: Cluster, listing: Listing, alarms: Alarm[], selected: Tracker | string, usage: Usage[]}} Snapshot
 * @typedef {Node | string | false} Child
 * @typedef {Record<string, string | number>} Attributes
 */

const PAGE_SIZE = 10;
const ALARMS_SHOWN = 8n;
const WINDOWS_SHOWN = 24;
const SHORTEST_PAUSE_MS = 1000;
const LONGEST_PAUSE_MS = 10000;
const PATIENCE_MS = 5000;
const TYPING_PAUSE_MS = 150;
const TOKEN_KEY = "tallyline-admin-token";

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
  // A leader that has just become a standby redirects to another origin, which the page may not read.
  const response = await fetch(path, { headers, signal, cache: "no-store", redirect: "error" });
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

/**
 * The longest that one of a tracker's windows can be.
 * @param {string} window
 */
function windowMs(window) {
  const [, number, unit] = /^(\d*)(.*)$/.exec(window) || [];
  const short = { ms: 1 / 60000, s: 1 / 60, second: 1 / 60, m: 1, minute: 1, h: 60, hour: 60, d: 1440 }[unit];
  const days = { day: 1, week: 7, quarter: 92, year: 366 }[unit] || 31;
  return Number(number || 1) * (short || days * 1440 + 60) * 60000;
}

/**
 * The latest rows of a tracker's history.
 * @param {Tracker | string} tracker @param {AbortSignal} signal
 * @returns {Promise<Usage[]>}
 */
async function readUsage(tracker, signal) {
  if (typeof tracker === "string" || tracker.window === null || tracker.window_end === null) return [];
  const from = new Date(Math.max(0, Date.parse(tracker.window_end) - (WINDOWS_SHOWN + 1) * windowMs(tracker.window)));
  const query = new URLSearchParams({ tracker: tracker.name, from: from.toISOString(), limit: "1000" });
  return (await read(`v1/usage?${query}`, signal)).usage.slice(-WINDOWS_SHOWN);
}

/** @param {boolean} exact @param {AbortSignal} signal @returns {Promise<Listing>} */
function readListing(exact, signal) {
  const query = new URLSearchParams({ search: view.search, after: view.cursors[0] || "", limit: `${PAGE_SIZE}` });
  return read(`v1/trackers?${query}${exact ? "&exact=true" : ""}`, signal);
}

/**
 * @param {AbortSignal} signal
 * @returns {Promise<Snapshot | {standby: Cluster}>} A standby has only the cluster to show.
 */
async function readSnapshot(signal) {
  /** @type {Cluster} */
  const cluster = await read("v1/cluster", signal);
  if (cluster.role === "standby") return { standby: cluster };
  const after = cluster.last_alarm > ALARMS_SHOWN ? cluster.last_alarm - ALARMS_SHOWN : 0n;
  const [listing, { alarms }, selected] = await Promise.all([
    readListing(false, signal),
    read(`v1/alarms?after=${after}&limit=${ALARMS_SHOWN}`, signal),
    selectedName() && readTracker(selectedName(), signal),
  ]);
  return { cluster, listing, alarms: alarms.reverse(), selected, usage: await readUsage(selected, signal) };
}
