// A button with a `data-path` opens the dialog, which posts its answers to that route as JSON.
// The dialog can be closed and used again while a decision is being saved, so all that belongs to
// one decision is kept in an object of its own.
import { announce, findOpposite, findSubject, pauseRefreshing, refresh, resumeRefreshing } from "./refresh.js";

const dialog = document.getElementById("decide");
const form = dialog.querySelector("form");
const refusal = dialog.querySelector("[role=alert]");
const effects = document.getElementById("decide-effects");
const confirm = document.getElementById("confirm");
const SAVING_MS = 60_000; // longer than the service takes to give up on Kafka
const REFRESHING_MS = 3000, FORESEEING_MS = 5000;
const MAYBE_SAVED = "Look at the decisions before you try again.";

let shown; // the decision that the dialog shows, or showed last
let nextPage; // where a decision leads, once no other is under way
const saving = new Set();
const refused = []; // while another was shown
const unsavedNotes = new Map(); // by subject

// Not a relative path: the page's address may carry the token, which fetch refuses.
function ask(path, options = {}) {
  return fetch(location.origin + path, { signal: AbortSignal.timeout(SAVING_MS), ...options });
}

document.addEventListener("click", (event) => {
  const button = event.target.closest("button[data-path]");
  if (!button) return;
  const subject = findSubject(button);
  const body = JSON.parse(button.dataset.body);
  show({
    ...button.dataset,
    subject,
    body,
    seen: body.seen === "latest" ? countDecisions() : body.seen,
    earlier: [...saving].filter((other) => other.subject === subject),
    label: button.textContent,
    about: button.getAttribute("aria-description"),
    buttonId: button.id,
    section: button.closest("section"),
    answers: { by: form.elements.by.value || sessionStorage.getItem("by"), note: unsavedNotes.get(subject) },
  });
});

function countDecisions() {
  return ask("/decisions?limit=0").then((response) => response.json()).then(({ total }) => total, () => {});
}

function show(decision) {
  shown = decision;
  form.reset();
  form.ariaBusy = "false";
  document.getElementById("decide-title").textContent = confirm.textContent = decision.label;
  document.getElementById("decide-about").textContent = decision.about;
  for (const part of form.querySelectorAll("fieldset")) {
    part.hidden = part.disabled = !decision.asks.split(" ").includes(part.dataset.asks);
  }
  for (const field of form.querySelectorAll("[name]:enabled")) {
    const answer = decision.answers[field.name];
    if (field.type === "radio" && answer) field.checked = field.value === answer;
    else if (answer) field.value = answer;
  }
  refusal.textContent = decision.error ?? "";
  effects.textContent = decision.foresee ? "Working out what will change…" : "";
  confirm.disabled = Boolean(decision.foresee); // until it is known what is being confirmed
  dialog.showModal();
  if (decision.foresee) showEffects(decision);
}

async function showEffects(decision) {
  const signal = AbortSignal.timeout(FORESEEING_MS);
  const html = await ask(`/view/alert-set?${decision.foresee}`, { signal }).then((response) => response.text()).catch(() => "");
  const found = new DOMParser().parseFromString(html, "text/html").getElementById("effects");
  if (decision !== shown) return;
  effects.replaceChildren(...(found?.childNodes ?? ["What will change cannot be worked out just now."]));
  confirm.disabled = false;
}

async function post(path, body) {
  let response;
  try {
    response = await ask(path, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
      keepalive: true, // a link may be followed meanwhile
    });
  } catch {
    return { error: `The service does not answer. ${MAYBE_SAVED}` };
  }
  const { ok, status } = response;
  const answer = await response.json().catch(() => null);
  const saved = answer?.decision ?? answer;
  if (ok && saved?.summary) return saved;
  if (status === 401 || status === 407 || response.redirected) {
    return { error: "You are no longer signed in, so nothing was saved. Sign in again in another tab, and then confirm once more." };
  }
  if (!ok && typeof answer?.error === "string") return { error: answer.error, status };
  const outcome = status >= 400 && status < 500 ? "Nothing was saved." : MAYBE_SAVED;
  return { error: `Something between you and the service, such as a proxy, answered with status ${status}. ${outcome}` };
}

async function save(decision) {
  let seen = await decision.seen;
  // The page did not show these yet, but they are this person's own, and so no conflict.
  for (const other of decision.earlier) {
    const { number = 0 } = await other.saved;
    if (seen !== undefined && other.seen !== undefined) seen = Math.max(seen, number);
  }
  // A decision that leads elsewhere may delete what this page shows.
  if (decision.then) await pauseRefreshing();
  return post(decision.path, { ...decision.body, ...decision.answers, seen });
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const decision = shown;
  if (saving.has(decision)) return;
  decision.answers = Object.fromEntries([...new FormData(form)].filter(([, value]) => value));
  form.ariaBusy = "true";
  refusal.textContent = "";
  unsavedNotes.delete(decision.subject);
  sessionStorage.setItem("by", form.elements.by.value);
  saving.add(decision);
  const answer = await (decision.saved = save(decision));
  await (answer.error ? showRefusal(decision, answer) : showDone(decision, answer));
  saving.delete(decision);
  goOn();
});

// A refusal comes back with all that was typed, even if its dialog was closed meanwhile.
function showRefusal(decision, { error, status }) {
  if (decision.then) resumeRefreshing();
  decision.error = status === 409 ? `${error[0].toUpperCase()}${error.slice(1)}.` : error;
  unsavedNotes.set(decision.subject, decision.answers.note);
  if (status === 409) refresh();
  if (dialog.open && decision === shown) {
    form.ariaBusy = "false";
    refusal.textContent = decision.error;
    refusal.scrollIntoView({ block: "nearest" });
  } else {
    refused.push(decision);
  }
}

async function showDone(decision, { summary, rule, alert }) {
  const what = rule ? `${summary.split(" ")[0]} the rule` : summary.replace(`alert ${alert}`, "the alert");
  const words = `Done: ${inPlainWords(what)}.`;
  if (decision.then) nextPage = { path: decision.then, words };
  else await Promise.race([refresh(), new Promise((resolve) => setTimeout(resolve, REFRESHING_MS))]);
  if (decision === shown) dialog.close();
  announce(words);
}

function inPlainWords(summary) {
  const timeZone = dialog.dataset.zone.replace(/^UTC(?=[+-])/, "");
  const date = { year: "numeric", month: "2-digit", day: "2-digit", hour: "2-digit", minute: "2-digit" };
  return summary.replace(" all entities", " all machines").replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (time) => {
    try {
      // Swedish writes dates as the pages do.
      return new Date(time).toLocaleString("sv-SE", { ...date, timeZone, timeZoneName: "short" });
    } catch {
      return time;
    }
  });
}

function goOn() {
  if (dialog.open) return;
  if (refused.length) return show(refused.shift());
  if (!nextPage || saving.size) return;
  sessionStorage.setItem("done", nextPage.words);
  location.assign(nextPage.path);
  nextPage = undefined;
}

// A refresh may have replaced the button, turned it into its opposite, or hidden its section.
function restoreFocus({ buttonId, subject, section }) {
  const opposite = findOpposite(section, subject);
  const places = [document.getElementById(buttonId), opposite, section, document.getElementById("content"), document.querySelector("main")];
  const place = places.find((each) => each?.checkVisibility());
  if (!place.matches("button")) place.tabIndex = -1;
  place.focus({ preventScroll: true });
}

document.getElementById("cancel").addEventListener("click", () => dialog.close());
dialog.addEventListener("close", () => {
  if (dialog.open) return; // this event comes late, and the next decision is shown already
  restoreFocus(shown);
  goOn();
});

// The refresh that hides a decision's section may come only after its dialog has closed.
new MutationObserver((changes) => {
  const section = shown?.section;
  if (!section?.hidden || !changes.some(({ target }) => target === section)) return;
  if (document.activeElement === document.body || section.contains(document.activeElement)) restoreFocus(shown);
}).observe(document.querySelector("main"), { subtree: true, attributeFilter: ["hidden"] });

if (sessionStorage.getItem("done")) {
  announce(sessionStorage.getItem("done"));
  sessionStorage.removeItem("done");
  restoreFocus({});
}
