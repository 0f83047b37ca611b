// Words, numbers and other small parts.

/** @param {bigint | number} value */
const count = (value) => value.toLocaleString("en-US");
/** @param {bigint | number} value @param {string} noun */
const counted = (value, noun) => `${count(value)} ${noun}${Number(value) === 1 ? "" : "s"}`;
/** @param {Total | Usage} total */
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
/** @param {string} address */
const addressLink = (address) =>
  (/^https?:\/\//i.test(address) ? html("a", { class: "name", href: address }, address) : userText(address));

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
