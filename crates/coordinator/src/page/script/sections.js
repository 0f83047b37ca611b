// Sections.

/** @param {Tracker} tracker */
function trackerRow(tracker) {
  const isChosen = tracker.name === selectedName();
  const traits = [tracker.strategy, tracker.window && `per ${tracker.window}`];
  if (!isTemplate(tracker)) traits.push(counted(tracker.messages.wire, "message"));
  if (tracker.held > 0n) traits.push(`${count(tracker.held)} held`);
  if (tracker.refused > 0n) traits.push(`${count(tracker.refused)} refused`);
  return html("li", { class: isChosen ? "tracker chosen" : "tracker", "data-key": tracker.name },
    html("div", {},
      html("p", {},
        trackerLink(tracker.name, { "aria-current": `${isChosen}` }), " ",
        isTemplate(tracker) ? badge("template") : tracker.reached && badge("reached", "alarm"), " ",
        tracker.mode === "shadow" && badge("shadow"), " ",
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
    fact("Follows", tracker.follows !== null && trackerLink(tracker.follows)),
    fact("Mode", tracker.mode),
    fact("Strategy", tracker.strategy),
    fact("Window", tracker.window === null ? "none" : `${tracker.window}, ${tracker.timezone}`),
    fact("Anchor", tracker.anchor !== null && moment(tracker.anchor)),
    fact("Window ends", tracker.window_end !== null && moment(tracker.window_end)),
    fact("Last window used", previous !== null && range(previous) + (previous.reached ? ", reached" : "")),
    fact("History kept for", tracker.history !== null && tracker.history),
    fact("When unavailable", tracker.when_unavailable),
    fact("Marks", marksText || false),
    fact("Most credit for a player", tracker.max_credit !== null && count(tracker.max_credit)),
    fact("Topped up", tracker.topped_up > 0n && count(tracker.topped_up)),
    fact("Held", tracker.held > 0n && count(tracker.held)),
    fact("Refused", tracker.refused > 0n && count(tracker.refused)),
    fact("Unreachable credit", tracker.unreachable_credit > 0n && count(tracker.unreachable_credit)),
    fact("Written off", tracker.written_off > 0n && count(tracker.written_off)),
    fact("Rounds", !isTemplate(tracker) && count(tracker.rounds)),
    fact("Messages", !isTemplate(tracker) && `${count(messages.wire)} wire, ${count(messages.paper)} paper`),
    fact("Messages by kind", kinds || false, { class: "wide" }));
}

/** @param {Tracker} tracker @param {Usage[]} usage @returns {Child[]} */
function detail(tracker, usage) {
  if (isTemplate(tracker)) return [templateNote(tracker), facts(tracker)];
  const { by_round: rounds, players: holders } = tracker;
  const roundTable = table("Rounds", ["Round", "Remainder", "Slack", "Paper", "Wire"],
    [...rounds].reverse().map(({ round, remainder, slack, messages }) =>
      [count(round), count(remainder), count(slack), count(messages.paper), count(messages.wire)]));
  const holderTable = table("Holders", ["Player", "State", "Reported", "Credit"],
    holders.map(({ name, state, reported, credit }) => [name, stateBadge(state), count(reported), count(credit)]));
  const usageTable = table("Past windows", ["Until", "Total", "Final"],
    [...usage].reverse().map((row) =>
      [
        new Date(row.window_end).toLocaleString(),
        row.unbounded ? `${count(row.at_least)} or more` : range(row),
        row.final ? "yes" : "no",
      ]));
  return [
    progress(tracker),
    facts(tracker),
    usage.length > 0 &&
      html("div", { id: "usage", class: "pair", "data-key": "usage" }, usageChart(tracker, usage), usageTable),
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

/** @param {Tracker | string} selected @param {Usage[]} usage */
function showSelected(selected, usage) {
  byId("selected").hidden = !selectedName();
  show("selected-title", selectedName());
  show("detail", ...(typeof selected === "string" ? [empty(selected)] : detail(selected, usage)));
}

/**
 * Why a leader grants nothing, where no warning says so. A player that is ahead has a warning of its own.
 * @param {Member[]} players
 */
function reasonsToWait(players) {
  if (players.some(({ ahead }) => ahead)) return [];
  const joined = "no credit is granted until as many players have joined as --players asks for";
  // The API does not tell these two apart, but a player that a new leader waits for shows as unreachable.
  const greeted = ", and, after a takeover, until the last leader's players have reconnected or --patience-ms is over";
  return [players.some(({ state }) => state === "unreachable") ? joined + greeted : joined];
}

/** @param {Cluster} cluster */
function showCluster({ id, granting, trackers, players, warnings }) {
  const connected = players.filter(({ state }) => state === "connected").length;
  show("summary", `Cluster ${id} · ${counted(trackers, "tracker")} · ${counted(connected, "player")} connected`);
  show("players", players.length === 0 ? empty("No player has joined.") : table("Players", ["Name", "State", "Credit"],
    players.map(({ name, state, credit, ahead }) =>
      [name, ahead ? badge(`${state}, ahead`, "alarm") : stateBadge(state), count(credit)])));
  show("halted", ...[...(granting ? [] : reasonsToWait(players)), ...warnings].map((text) =>
    html("p", { class: "banner warning" }, html("strong", {}, "Warning: "), userText(text))));
}

/** @param {Alarm} alarm */
function alarmRow({ seq, kind, tracker, threshold, total, player, event_id: event, exact, time }) {
  const cause = player === null ? ["No single event"] : ["At ", userText(player)];
  if (event !== null) cause.push(", event ", userText(event));
  return html("li", { "data-key": `${seq}` },
    html("p", { class: "spread" }, trackerLink(tracker), html("span", { class: "quiet small" }, moment(time))),
    html("p", {},
      badge(kind, kind === "threshold" ? "alarm" : "warning"),
      ` ${count(threshold)}`, total !== threshold && `, at a total of ${count(total)}`, " ",
      !exact && badge("not exact")),
    html("p", { class: "quiet small" }, ...cause));
}

/** @param {Cluster} cluster */
function showLive({ role }) {
  show("role", badge(role));
  show("connection", badge("Live", "good"));
  show("lost");
  byId("sign-in").hidden = true;
  byId("forget").hidden = !view.token;
}

function clearDashboard() {
  view.updated = 0;
  view.exact = [];
  for (const id of ["halted", "trackers", "selected-title", "detail", "players", "alarms"]) show(id);
  byId("dashboard").hidden = true;
}

/** @param {Cluster} cluster */
function showStandby(cluster) {
  const { id, leader, warnings } = cluster;
  const whoLeads = leader === null
    ? ["It knows of no leader: ", userText(warnings.join("; ") || "none has taken over yet"), "."]
    : ["Trackers, players and alarms are at the leader, ", addressLink(leader), "."];
  clearDashboard();
  show("summary", id !== "" && `Cluster ${id}`);
  show("standby", html("p", { class: leader === null ? "banner warning" : "banner" },
    html("strong", {}, "This coordinator is a standby. "), ...whoLeads));
  showLive(cluster);
}

/** @param {Snapshot} snapshot */
function showSnapshot({ cluster, listing, alarms, selected, usage }) {
  showCluster(cluster);
  showTrackers(listing);
  showSelected(selected, usage);
  show("alarms", ...alarms.map(alarmRow), alarms.length === 0 && empty("No alarm has fired.", "li"));
  show("standby");
  showLive(cluster);
  byId("dashboard").hidden = false;
  byId("dashboard").classList.remove("stale");
}

/** @param {unknown} error */
function showLost(error) {
  show("role");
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
  clearDashboard();
  for (const id of ["summary", "role", "connection", "lost", "standby"]) show(id);
  byId("forget").hidden = true;
  byId("sign-in").hidden = false;
  byId("token").focus();
}
