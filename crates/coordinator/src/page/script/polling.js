// State and polling.

const view = {
  token: storedToken(),
  search: "",
  /** @type {string[]} Where each page after the first begins, the current one first. */
  cursors: [],
  /** @type {string | null} */
  next: null,
  /** Set by the user's choice of a tracker, so that polling alone never moves the focus. */
  revealsSelected: false,
  /** @type {Tracker[]} What the last exact read found, and when. */
  exact: [],
  exactAt: 0,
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
  } else if ("standby" in outcome) {
    showStandby(outcome.standby);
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

async function readExactly() {
  if (byId("exact").getAttribute("aria-disabled") === "true") return;
  byId("exact").setAttribute("aria-disabled", "true");
  // The read waits for as long as the coordinator waits for a silent player. The next poll shows any failure.
  view.exact = await readListing(true, new AbortController().signal).then(({ trackers }) => trackers, () => []);
  view.exactAt = Date.now();
  byId("exact").setAttribute("aria-disabled", "false");
  refresh();
}

byId("exact").addEventListener("click", readExactly);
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
