// Keeps a page of the console live. The server renders it, and this script patches the document.

/** The server sends something every second, so a stream that is silent for this long is dead. */
const SILENCE_MAX_MS = 4000;
const RETRY_MS = 1000;
const TYPING_PAUSE_MS = 150;

const live = /** @type {HTMLElement} */ (document.getElementById("live"));
const offline = /** @type {HTMLElement} */ (document.getElementById("offline"));

/** @type {EventSource | undefined} */
let source;
let heardAt = new Date();
let watchdog = 0;
let typing = 0;

/** @param {Node} node */
function keyOf(node) {
  return node instanceof Element ? `${node.tagName} ${node.getAttribute("data-key") ?? ""}` : node.nodeName;
}

/**
 * Makes the children of `shown` like those of `wanted`. It keeps what it can, and with that the
 * focus, the selection, what was typed and what is scrolled or unfolded.
 * @param {Node} shown
 * @param {Node} wanted
 */
function patchChildren(shown, wanted) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const child of shown.childNodes) {
    spare.set(keyOf(child), [...(spare.get(keyOf(child)) ?? []), child]);
  }
  const children = [...wanted.childNodes].map((child) => {
    const kept = spare.get(keyOf(child))?.shift();
    if (kept) patch(kept, child);
    return kept ?? child;
  });
  for (const child of [...spare.values()].flat()) child.remove();
  let next = shown.firstChild;
  for (const child of children) {
    if (child === next) next = child.nextSibling;
    else shown.insertBefore(child, next);
  }
}

/**
 * @param {Node} shown
 * @param {Node} wanted
 */
function patch(shown, wanted) {
  if (shown.isEqualNode(wanted)) return;
  if (!(shown instanceof Element && wanted instanceof Element)) {
    shown.nodeValue = wanted.nodeValue;
    return;
  }
  for (const name of shown.getAttributeNames()) {
    if (!wanted.hasAttribute(name) && name !== "open") shown.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
  patchChildren(shown, wanted);
}

/** @param {Date} date */
function localText(date) {
  const isToday = date.toDateString() === new Date().toDateString();
  const day = isToday ? "" : `${date.toLocaleDateString(undefined, { month: "short", day: "numeric" })}, `;
  return day + date.toLocaleTimeString();
}

/** @param {ParentNode} root */
function useLocalTime(root) {
  for (const time of root.querySelectorAll("time.clock")) {
    time.textContent = localText(new Date(time.getAttribute("datetime") ?? ""));
  }
}

/**
 * Lets each rule that has just arrived glide over from the gateway that it has left.
 * @param {Set<Element>} earlier The rules that were shown before.
 */
function showMoves(earlier) {
  if (matchMedia("(prefers-reduced-motion: reduce)").matches) return;
  for (const chip of live.querySelectorAll("[data-from]")) {
    const origin = live.querySelector(`[data-node="${CSS.escape(chip.getAttribute("data-from") ?? "")}"]`);
    if (!origin || earlier.has(chip)) continue;
    const [from, to] = [origin.getBoundingClientRect(), chip.getBoundingClientRect()];
    const start = `translate(${from.left - to.left + 10}px, ${from.top - to.top + from.height / 2}px)`;
    chip.animate({ transform: [start, "none"] }, { duration: 900, easing: "ease-in-out" });
  }
}

/** @param {MessageEvent<string>} event */
function receive(event) {
  /** @type {{title: string, body: string} | null} */
  const page = JSON.parse(event.data);
  heardAt = new Date();
  expectNews();
  if (page) {
    const template = document.createElement("template");
    template.innerHTML = page.body;
    useLocalTime(template.content);
    const chips = new Set(live.querySelectorAll(".chip"));
    patchChildren(live, template.content);
    document.title = page.title;
    showMoves(chips);
  }
  offline.hidden = true;
  live.classList.remove("offline");
}

function showLoss() {
  offline.textContent = `No connection to the console's server. What you see is from ${localText(heardAt)}. This page keeps trying.`;
  offline.hidden = false;
  live.classList.add("offline");
  document.title = "Not live · Leafward";
}

function retry() {
  disconnect();
  showLoss();
  watchdog = setTimeout(connect, RETRY_MS);
}

function expectNews() {
  clearTimeout(watchdog);
  watchdog = setTimeout(retry, SILENCE_MAX_MS);
}

function disconnect() {
  clearTimeout(watchdog);
  source?.close();
}

/** A hidden page has no stream, so that it costs the gateways nothing. */
function connect() {
  disconnect();
  if (document.hidden) {
    document.title = "Paused · Leafward";
    return;
  }
  if (Date.now() - heardAt.getTime() > SILENCE_MAX_MS) showLoss();
  source = new EventSource(`/live?${location.pathname}${location.search}`);
  source.addEventListener("message", receive);
  source.addEventListener("error", retry);
  expectNews();
}

/** @param {HTMLFormElement} form */
function applyFilters(form) {
  const query = new URLSearchParams();
  for (const [name, value] of new FormData(form)) {
    if (value) query.set(name, String(value));
  }
  history.replaceState(null, "", query.size > 0 ? `?${query}` : location.pathname);
  connect();
}

live.addEventListener("input", ({ target }) => {
  const form = target instanceof Element ? target.closest("form.filters") : null;
  if (!(form instanceof HTMLFormElement)) return;
  clearTimeout(typing);
  typing = setTimeout(applyFilters, TYPING_PAUSE_MS, form);
});
document.addEventListener("visibilitychange", connect);
addEventListener("pagehide", disconnect);
addEventListener("pageshow", (event) => event.persisted && connect());
useLocalTime(live);
connect();
