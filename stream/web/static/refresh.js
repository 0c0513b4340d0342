// Fetches the page again and swaps its live parts, leaving alone the one that is in use.
const said = document.getElementById("said");
// Not `location.href`, which may carry the user name and token that fetch refuses.
const here = location.origin + location.pathname + location.search;
const served = new Map();

function isInUse(part) {
  const hasFocus = part !== document.activeElement && part.contains(document.activeElement);
  const selection = getSelection();
  return hasFocus || part.matches("select:focus") ||
    (!selection.isCollapsed && selection.containsNode(part, true));
}

async function refresh() {
  try {
    const response = await fetch(here);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    for (const part of document.querySelectorAll("[data-live]")) {
      const next = fresh.getElementById(part.id);
      if (!next || served.get(part.id) === next.outerHTML || isInUse(part)) continue;
      served.set(part.id, next.outerHTML);
      const choice = part.value;
      const scrolled = part.querySelector(".scroll")?.scrollLeft;
      part.hidden = next.hidden;
      part.replaceChildren(...next.childNodes);
      if (choice) part.value = choice;
      if (scrolled) part.querySelector(".scroll").scrollLeft = scrolled;
    }
    said.textContent = "";
  } catch {
    said.textContent = "The service does not answer.";
  }
}

async function keepRefreshing() {
  if (!document.hidden) await refresh();
  setTimeout(keepRefreshing, 2000);
}

document.getElementById("remine").addEventListener("click", async () => {
  try {
    const response = await fetch(location.origin + "/remine", { method: "POST" });
    said.textContent = response.ok ? "Remine requested." : (await response.json()).error;
  } catch {
    said.textContent = "The service does not answer.";
  }
});
setTimeout(keepRefreshing, 2000);
