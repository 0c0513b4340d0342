// Fetches the page again and swaps its live parts, leaving alone the one that is in use.
const said = document.getElementById("said");
// Not `location.href`, which may carry the user name and token that fetch refuses.
const here = location.origin + location.pathname + location.search;
const served = new Map();
const NO_ANSWER = "The service does not answer.";
let fading;
let latestRefresh = 0;
let periodicRefresh;
let isPaused = false;

export function announce(words) {
  said.textContent = words;
  clearTimeout(fading);
  fading = setTimeout(() => (said.textContent = ""), 6000);
}

// A link, or an element with an id, gets the focus back after a swap and so holds nothing up.
function rememberFocus(part) {
  const focused = document.activeElement;
  const href = focused.getAttribute("href");
  if (!part.contains(focused)) return () => {};
  const listAlike = () => [...part.querySelectorAll("a")].filter((a) => a.getAttribute("href") === href);
  const place = listAlike().indexOf(focused);
  return () => {
    const again = document.getElementById(focused.id) ?? listAlike()[place];
    if (!again) part.tabIndex = -1;
    (again ?? part).focus({ preventScroll: true });
  };
}

function isInUse(part) {
  const hasFocus = part.contains(document.activeElement) && !document.activeElement.matches("a, [id]");
  const selection = getSelection();
  // A button that is replaced between the press and the release is never clicked.
  return hasFocus || part.matches("select:focus, :active") ||
    (!selection.isCollapsed && selection.containsNode(part, true));
}

export async function refresh() {
  const number = ++latestRefresh;
  try {
    const response = await fetch(here);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    if (number !== latestRefresh) return;
    for (const part of document.querySelectorAll("[data-live]")) {
      const next = fresh.getElementById(part.id);
      if (!next || served.get(part.id) === next.outerHTML || isInUse(part)) continue;
      served.set(part.id, next.outerHTML);
      const choice = part.value;
      const scrolled = part.querySelector(".scroll")?.scrollLeft;
      const opened = [...part.querySelectorAll("details[open]")].map((each) => each.id);
      const restoreFocus = rememberFocus(part);
      part.hidden = next.hidden;
      part.replaceChildren(...next.childNodes);
      if (choice) part.value = choice;
      if (scrolled) part.querySelector(".scroll").scrollLeft = scrolled;
      for (const id of opened) document.getElementById(id)?.setAttribute("open", "");
      restoreFocus();
    }
    if (said.textContent === NO_ANSWER) said.textContent = "";
  } catch {
    announce(NO_ANSWER);
  }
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
  if (!document.hidden && !isPaused) await (periodicRefresh = refresh());
  setTimeout(keepRefreshing, 2000);
}

document.getElementById("remine")?.addEventListener("click", async () => {
  try {
    const response = await fetch(location.origin + "/remine", { method: "POST" });
    announce(response.ok ? "Remine requested." : (await response.json()).error);
  } catch {
    announce(NO_ANSWER);
  }
});
if (!("still" in document.body.dataset)) setTimeout(keepRefreshing, 2000);
