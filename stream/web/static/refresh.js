// Fetches the page again and swaps its live parts, leaving alone the one that is in use.
// Whenever what it shows has fallen behind, the page says so until it has caught up.
const PERIOD = 2000, OLDEST_UNTOLD = 10_000, LONGEST_WAIT = 20_000; // milliseconds
const NO_ANSWER = "The service does not answer.";
const NOT_SHOWN = "Alerts may have opened since.";
const said = document.getElementById("said");
const title = document.title;
// Not `location.href`, which may carry the user name and token that fetch refuses.
const here = location.origin + location.pathname + location.search;
const listParts = () => [...document.querySelectorAll("[data-live]")];
const served = new Map(listParts().map((part) => [part.id, part.outerHTML]));
let trueAt = Date.now() - 1000 * document.body.dataset.age; // when all that is shown last held
let hindrance = ""; // why the last refresh left the page behind
let fading;
let latestRefresh = 0;
let periodicRefresh;
let isPaused = false;

export function announce(words) {
  said.textContent = words;
  clearTimeout(fading);
  fading = setTimeout(() => (said.textContent = ""), 6000);
}

function sayLength(seconds) {
  const units = [["days", 86400], ["h", 3600], ["min", 60]];
  const [name, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${name}`;
}

function tellAge() {
  const age = Date.now() - trueAt;
  const isStale = Boolean(hindrance) || age > OLDEST_UNTOLD;
  const cause = document.getElementById("stale-cause");
  const words = isStale ? `${NOT_SHOWN} ${hindrance || "The service is slow to answer."}` : "";
  document.getElementById("stale").hidden = !isStale;
  document.getElementById("stale-age").textContent = sayLength(age / 1000);
  if (cause.textContent !== words) cause.textContent = words; // or a screen reader repeats it
  document.title = isStale ? `Out of date · ${title}` : title;
}

// What a button's decision is about: its route without the verb.
export const findSubject = (button) => button.dataset.path.replace(/(.)\/[^/]+$/, "$1");

// A decision turns some buttons into their opposite, such as Disable into Enable.
export function findOpposite(place, subject) {
  const buttons = [...(place?.querySelectorAll("button[data-path]") ?? [])];
  return buttons.find((button) => button.dataset.path.startsWith(`${subject}/`));
}

// What has the focus gets it back after a swap: by its id, or by its place among its like.
function rememberFocus(part) {
  const focused = document.activeElement;
  if (!part.contains(focused)) return () => {};
  const listAlike = () => [...part.querySelectorAll(focused.localName)].filter(
    (each) => ["href", "class"].every((name) => each.getAttribute(name) === focused.getAttribute(name)));
  const place = listAlike().indexOf(focused);
  const section = focused.closest("section");
  return () => {
    let again = focused.id ? document.getElementById(focused.id) : listAlike()[place];
    if (focused.dataset.path) again ??= findOpposite(section, findSubject(focused));
    if (!again) part.tabIndex = -1;
    (again ?? part).focus({ preventScroll: true });
  };
}

// Why a part cannot be swapped now, or null. It is empty if the user will be done in a moment.
function findUse(part) {
  // A button that is replaced between the press and the release is never clicked.
  if (part.matches(":active")) return "";
  if (part.contains(document.activeElement) && document.activeElement.matches("input, select, textarea")) {
    return "It waits until you leave the field that you are in.";
  }
  const selection = getSelection();
  const isSelected = !selection.isCollapsed && selection.containsNode(part, true);
  return isSelected ? "It waits while text is selected; click elsewhere to go on." : null;
}

function swap(part, next) {
  served.set(part.id, next.outerHTML);
  const choice = part.value;
  const scrolled = [...part.querySelectorAll(".scroll")].map((each) => each.scrollLeft);
  const opened = [...part.querySelectorAll("details[open]")].map((each) => each.id);
  const restoreFocus = rememberFocus(part);
  part.hidden = next.hidden;
  part.replaceChildren(...next.childNodes);
  if (part.matches("select")) {
    part.selectedIndex = Math.max([...part.options].findIndex((each) => each.value === choice), 0);
  }
  part.querySelectorAll(".scroll").forEach((each, number) => (each.scrollLeft = scrolled[number] ?? 0));
  for (const id of opened) document.getElementById(id)?.setAttribute("open", "");
  restoreFocus();
}

// The most urgent part comes first, so some change their places.
function move(part, next) {
  const follower = document.getElementById(next.nextElementSibling?.id);
  if (!follower || part.nextElementSibling === follower) return;
  const restoreFocus = rememberFocus(part);
  follower.before(part);
  restoreFocus();
}

// Returns why any part was left as it is.
function show(fresh) {
  const uses = [];
  for (const part of listParts()) {
    const next = fresh.getElementById(part.id);
    if (next && "moves" in part.dataset) move(part, next);
    if (!next || served.get(part.id) === next.outerHTML) continue;
    const use = findUse(part);
    if (use === null) swap(part, next);
    else uses.push(use);
  }
  return uses;
}

async function fetchPage() {
  const giveUp = new AbortController();
  const timer = setTimeout(() => giveUp.abort(), LONGEST_WAIT);
  try {
    const response = await fetch(here, { signal: giveUp.signal });
    return { response, fresh: new DOMParser().parseFromString(await response.text(), "text/html") };
  } catch {
    return {};
  } finally {
    clearTimeout(timer);
  }
}

function explain(response, fresh) {
  if (!response) return NO_ANSWER;
  if (response.ok || [401, 403, 407].includes(response.status)) return "Reload it, and sign in again.";
  return fresh.getElementById("sorry")?.textContent ?? `The answer was error ${response.status}.`;
}

export async function refresh() {
  const number = ++latestRefresh, asked = Date.now();
  const { response, fresh } = await fetchPage();
  if (number !== latestRefresh) return;
  // A proxy's own page, such as one to sign in, may come with any status.
  const { page, age } = fresh?.body.dataset ?? {};
  if (page === document.body.dataset.page) {
    const uses = show(fresh);
    // During a click the bar stays as it is, or the page would move under the pointer.
    hindrance = uses.length ? (uses.find(Boolean) ?? hindrance) : "";
    if (!uses.length) trueAt = asked - 1000 * age;
  } else if (page && response.ok) {
    location.reload(); // the error that this page tells of is over
  } else {
    hindrance = explain(response, fresh);
  }
  tellAge();
}

export async function pauseRefreshing() {
  isPaused = true;
  await periodicRefresh;
}

export function resumeRefreshing() {
  isPaused = false;
}
addEventListener("pageshow", resumeRefreshing); // the Back button brings a page back as it was

async function keepRefreshing() {
  try {
    if (!document.hidden && !isPaused) await (periodicRefresh = refresh());
  } finally {
    setTimeout(keepRefreshing, PERIOD);
  }
}

function offerOwnZone(offer) {
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  offer.querySelector("span").textContent = zone;
  offer.hidden = !zone || zone.includes("UTC");
}

document.getElementById("remine")?.addEventListener("click", async () => {
  try {
    const response = await fetch(location.origin + "/remine", { method: "POST" });
    announce(response.ok ? "Remine requested." : (await response.json()).error);
  } catch {
    announce(NO_ANSWER);
  }
});
document.getElementById("reload").addEventListener("click", () => location.reload());
document.querySelectorAll("#own-zone").forEach(offerOwnZone);
if (!("still" in document.body.dataset)) {
  setTimeout(keepRefreshing, PERIOD);
  // A hidden tab is not refreshed, and its title need not say so.
  const tellIfSeen = () => document.hidden || tellAge();
  setInterval(tellIfSeen, 1000);
  document.addEventListener("visibilitychange", () => {
    tellIfSeen();
    if (!document.hidden && !isPaused) periodicRefresh = refresh();
  });
  tellAge();
}
