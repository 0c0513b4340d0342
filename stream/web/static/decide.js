// A button with a `data-path` opens the dialog, which posts its answers to that route as JSON.
import { announce, pauseRefreshing, refresh, resumeRefreshing } from "./refresh.js";

const dialog = document.getElementById("decide");
const form = dialog.querySelector("form");
const refusal = dialog.querySelector("[role=alert]");
const confirm = document.getElementById("confirm");
let opener, openedFrom;

document.addEventListener("click", (event) => {
  const button = event.target.closest("button[data-path]");
  if (!button) return;
  opener = button;
  openedFrom = button.closest("section");
  const name = form.elements.by.value || sessionStorage.getItem("by") || "";
  form.reset();
  form.elements.by.value = name;
  document.getElementById("decide-title").textContent = confirm.textContent = button.textContent;
  document.getElementById("decide-about").textContent = button.getAttribute("aria-description");
  for (const part of form.querySelectorAll("fieldset")) {
    part.hidden = part.disabled = part.dataset.asks !== button.dataset.asks;
  }
  refusal.textContent = "";
  dialog.showModal();
});

async function post(path, body) {
  try {
    // Not a relative path: the page's address may carry the token, which fetch refuses.
    const response = await fetch(location.origin + path, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
    });
    return await response.json();
  } catch {
    return { error: "The service does not answer. Look at the decisions before you try again." };
  }
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (form.ariaBusy === "true") return;
  const { path, body, then } = opener.dataset;
  const answers = [...new FormData(form)].filter(([, value]) => value);
  form.ariaBusy = "true";
  // A decision that leads elsewhere may delete what this page shows.
  if (then) await pauseRefreshing();
  const answer = await post(path, { ...JSON.parse(body), ...Object.fromEntries(answers) });
  form.ariaBusy = "false";
  if (answer.error) {
    resumeRefreshing();
    refusal.textContent = answer.error;
    if (!dialog.open) announce(answer.error);
    return;
  }
  sessionStorage.setItem("by", form.elements.by.value);
  if (then) return location.assign(then);
  await refresh();
  dialog.close();
  announce(`Done: ${answer.summary}.`);
});

document.getElementById("cancel").addEventListener("click", () => dialog.close());
// A refresh may have replaced the button, or taken it away.
dialog.addEventListener("close", () => {
  openedFrom.tabIndex = -1;
  (document.getElementById(opener.id) ?? openedFrom).focus({ preventScroll: true });
});
