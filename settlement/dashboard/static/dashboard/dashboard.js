// Keeps pages current without disturbing the person using them, and lets a form be sent only once.
"use strict";

const all = (selector, root = document) => [...root.querySelectorAll(selector)];

// On a phone a row becomes a card, and each cell needs its column's name.
function labelCells(root) {
  for (const table of all("table.stack", root)) {
    const names = all("thead th", table).map((heading) => heading.textContent.trim());
    for (const row of all("tbody tr", table)) {
      [...row.cells].forEach((cell, index) => cell.colSpan === 1 && (cell.dataset.label = names[index] ?? ""));
    }
  }
}

// Patching

function isSelected(node) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.containsNode(node, true);
}

function holdsWork(element) {
  const typed = all("textarea, input[type=text]", element).some((field) => field.value !== field.defaultValue);
  return typed || element.hasAttribute("data-hold");
}

function patchAttributes(old, fresh) {
  const theirs = (name) => name === "open" || name === "aria-busy";
  for (const name of old.getAttributeNames()) {
    if (!theirs(name) && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (!theirs(name) && old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
}

const identity = (node) => `${node.nodeName}#${node.getAttribute?.("id") ?? ""}`;

// What is gone from the server stays, switched off, if removing it would lose text or move a button under the pointer.
function retire(node) {
  if (node.nodeType !== Node.ELEMENT_NODE || !holdsWork(node)) return node.remove();
  node.classList.add("gone");
  all("button", node).forEach((button) => (button.disabled = true));
}

function patchChildren(old, fresh) {
  const unclaimed = [...old.childNodes];
  const lasting = new Set([...fresh.children].filter((child) => child.hasAttribute("id")).map(identity));
  let position = 0;
  // Matches only run forwards and never past an id that stays, so no node has to move and lose its focus.
  const pairs = [...fresh.childNodes].map((child) => {
    const same = (node) => identity(node) === identity(child);
    const ahead = unclaimed.slice(position, child.nodeType === Node.ELEMENT_NODE ? undefined : position + 1);
    const named = lasting.has(identity(child));
    const offset = ahead.findIndex((node) => same(node) || (!named && lasting.has(identity(node))));
    if (offset < 0 || !same(ahead[offset])) return [undefined, child];
    position += offset + 1;
    return [ahead[offset], child];
  });
  const kept = new Set(pairs.map(([match]) => match));
  unclaimed.filter((node) => !kept.has(node)).forEach(retire);
  let following = null;
  for (const [match, child] of pairs.reverse()) {
    if (match) patch(match, child);
    following = match ?? old.insertBefore(child, following);
  }
}

function patch(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue && !isSelected(old)) old.nodeValue = fresh.nodeValue;
  } else if (!old.isEqualNode(fresh)) {
    patchAttributes(old, fresh);
    patchChildren(old, fresh);
  }
}

// Refreshing

let updatedAt = new Date();

function showConnection(state) {
  for (const notice of all("[data-connection]")) notice.hidden = notice.dataset.connection !== state;
  for (const time of all("[data-updated]")) time.textContent = `${updatedAt.toISOString().slice(11, 19)} UTC`;
}

document.addEventListener("htmx:beforeRequest", (event) => {
  if (event.target.id === "refresh" && document.hidden) event.preventDefault();
});

document.addEventListener("htmx:afterRequest", ({ target, detail: { xhr } }) => {
  if (target.id !== "refresh") return;
  if (xhr.status !== 200) return showConnection("lost");
  if (new URL(xhr.responseURL).pathname !== location.pathname) return showConnection("ended");
  const fresh = new DOMParser().parseFromString(xhr.responseText, "text/html");
  labelCells(fresh);
  for (const region of all("[data-live]")) {
    const replacement = fresh.getElementById(region.id);
    if (replacement) patch(region, replacement);
  }
  updatedAt = new Date();
  showConnection("");
});

document.addEventListener("visibilitychange", () => document.hidden || htmx.trigger(document.body, "refresh"));

// Forms and keys

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.getAttribute("method") !== "post" || event.defaultPrevented) return;
  if (form.hasAttribute("aria-busy")) event.preventDefault();
  else form.setAttribute("aria-busy", "true");
});

addEventListener("pageshow", () => all("form[aria-busy]").forEach((form) => form.removeAttribute("aria-busy")));

document.addEventListener("click", ({ target }) => {
  for (const menu of all("details.menu[open]")) menu.open = menu.contains(target);
});

document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") all("details.menu[open]").forEach((menu) => (menu.open = false));
  if (event.key === "/" && !event.target.closest("input, textarea, select")) {
    event.preventDefault();
    document.getElementById("search")?.focus();
  }
});

labelCells(document);
if (matchMedia("(width < 800px)").matches) all(".filtering.unused").forEach((filters) => (filters.open = false));
const current = document.querySelector(".nav [aria-current]");
if (current) current.closest(".nav").scrollLeft = current.offsetLeft - innerWidth / 3;
