// Drawings. They are SVG in percentages, since the policy forbids style attributes and text must not scale.

/** @param {number} share */
const percent = (share) => `${(100 * share).toFixed(2)}%`;

/** @param {Tracker} tracker */
function progress(tracker) {
  const { reached } = tracker;
  const threshold = tracker.threshold + tracker.topped_up;
  /** @param {bigint} value */
  const place = (value) => percent(value >= threshold ? 1 : Number(value) / Number(threshold));
  /** @param {string} kind @param {bigint} value */
  const bar = (kind, value) => svg("rect", { class: kind, y: "20%", height: "60%", width: place(value), rx: 2 });
  const ticks = tracker.marks
    .filter((mark) => mark !== "refusal")
    .map((mark) => markValue(mark, threshold))
    .filter((value) => value <= threshold)
    .map((value) => svg("line", { class: "tick", x1: place(value), x2: place(value), y2: "100%" }));
  const marks = tracker.marks.length > 0 ? `, with marks at ${tracker.marks.join(", ")}` : "";
  const doubt = tracker.at_most - tracker.at_least;
  const label = `${range(tracker)} of ${count(threshold)}${marks}`;
  return html("div", {},
    html("p", { class: "spread figures" },
      html("span", {},
        html("strong", {}, count(tracker.at_least)),
        doubt > 0n && html("span", { class: "quiet" }, ` + up to ${count(doubt)}`)),
      html("span", { class: "quiet" }, `of ${count(threshold)}`)),
    svg("svg", { class: reached ? "range reached" : "range", role: "img", "aria-label": label },
      bar("track", threshold), bar("faint", tracker.at_most), bar("solid", tracker.at_least), ...ticks),
    exactNote(view.exact.find(({ name }) => name === tracker.name)));
}

/**
 * What the last exact read found.
 * @param {Tracker | undefined} found
 */
function exactNote(found) {
  if (!found) return false;
  const isExact = found.at_least === found.at_most;
  return html("p", { class: "quiet small exact" },
    `${isExact ? "Exactly " : ""}${range(found)} at `, moment(view.exactAt),
    found.unreached.length > 0 && html("span", {}, ", with no answer from ", userText(found.unreached.join(", "))),
    found.held > 0n && `, with ${count(found.held)} held`,
    found.written_off > 0n && `, with ${count(found.written_off)} written off`);
}

const PLOT = { left: 0.12, width: 0.88, bottom: 0.84, height: 0.78 };

/** @param {number} index @param {unknown[]} all */
const plotX = (index, all) => PLOT.left + (PLOT.width * (index + 0.5)) / all.length;
/** @param {number} share */
const plotY = (share) => percent(PLOT.bottom - PLOT.height * share);

/**
 * @param {string} title @param {Element} note @param {string[]} labels One for each place along the bottom.
 * @param {number[]} levels The values of the grid's lines, from the bottom up.
 * @param {Node[]} shapes
 */
function chart(title, note, labels, levels, shapes) {
  const grid = levels.flatMap((level, index) => {
    const y = plotY(index / (levels.length - 1));
    const text = level >= 1e15 ? level.toExponential(0) : level.toLocaleString("en-US", { notation: "compact" });
    return [
      svg("line", { class: "rule", x1: percent(PLOT.left), x2: "100%", y1: y, y2: y }),
      svg("text", { x: percent(PLOT.left), dx: -6, y, dy: 4, "text-anchor": "end" }, text),
    ];
  });
  const stride = Math.ceil(labels.length / 6);
  const numbers = labels.map((label, index) => index % stride === 0 &&
    svg("text", { x: percent(plotX(index, labels)), y: "99%", "text-anchor": "middle" }, label));
  return html("figure", {},
    html("figcaption", { class: "spread" }, title, note),
    svg("svg", { class: "chart", role: "img", "aria-label": `${title}, as in its table` },
      ...grid, ...numbers, ...shapes));
}

/** @param {Round[]} rounds */
const roundLabels = (rounds) => rounds.map(({ round }) => count(round));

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
  return chart("Remainder by round", note, roundLabels(rounds), [1, 10 ** half, 100 ** half], [...lines, ...dots]);
}

/**
 * A solid bar in front of a faint one, for each label.
 * @param {string} title @param {string[]} keys @param {string[]} labels @param {bigint[][]} pairs
 */
function barChart(title, [solid, faint], labels, pairs) {
  const most = Math.max(10, ...pairs.flat().map(Number));
  const step = 2 * 10 ** (Math.floor(Math.log10(most)) - 1);
  const top = Math.ceil(most / step) * step;
  const width = Math.min(0.06, (0.7 * PLOT.width) / labels.length);
  /** @param {string} kind @param {bigint} value @param {number} index */
  const bar = (kind, value, index) => svg("rect", {
    class: kind,
    x: percent(plotX(index, labels) - width / 2),
    y: plotY(Number(value) / top),
    width: percent(width),
    height: percent((PLOT.height * Number(value)) / top),
  });
  const bars = pairs.flatMap(([front, back], index) => [bar("faint", back, index), bar("solid", front, index)]);
  const note = html("span", { class: "legend" },
    html("span", { class: "key solid" }, solid), html("span", { class: "key faint" }, faint));
  return chart(title, note, labels, [0, top / 2, top], bars);
}

/** @param {Round[]} rounds */
function messageChart(rounds) {
  const pairs = rounds.map(({ messages }) => [messages.paper, messages.wire]);
  return barChart("Messages by round", ["paper", "wire"], roundLabels(rounds), pairs);
}

/** @param {Tracker} tracker @param {Usage[]} usage */
function usageChart({ window, timezone: timeZone }, usage) {
  const isBrief = windowMs(window || "") < windowMs("1d");
  /** @type {Intl.DateTimeFormatOptions} */
  const style = isBrief ? { timeStyle: "medium", hourCycle: "h23" } : { month: "short", day: "numeric", timeZone };
  const labels = usage.map((row) => new Date(row.window_start || row.window_end).toLocaleString([], style));
  const pairs = usage.map((row) => [row.at_least, row.unbounded ? row.at_least : row.at_most]);
  return barChart("Past windows", ["counted", "in doubt"], labels, pairs);
}
