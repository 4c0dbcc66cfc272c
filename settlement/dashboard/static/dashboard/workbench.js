// Moving through a list by keyboard. The cursor is the focus itself, so a refresh keeps it and Enter needs no code.
"use strict";

function moveCursor(step) {
  const links = [...document.querySelectorAll("[data-stop]")];
  const row = document.activeElement.closest("tbody tr");
  const at = links.findIndex((link) => row?.contains(link));
  links[at < 0 ? 0 : at + step]?.focus();
}

const workbenchKeys = {
  j: () => moveCursor(1),
  k: () => moveCursor(-1),
  x: () => document.activeElement.closest("tbody tr")?.querySelector("[name=id]")?.click(),
  X: () => document.getElementById("tick-all")?.click(),
  "?": () => document.getElementById("keys")?.togglePopover(),
};

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.closest("input:not([type=checkbox]), textarea, select")) return;
  if (event.key === "Enter" && event.target.matches("[type=checkbox]")) {
    event.preventDefault(); // it would choose the first bulk action
    event.target.closest("tr").querySelector("[data-stop]")?.click();
  } else if (Object.hasOwn(workbenchKeys, event.key)) {
    event.preventDefault();
    workbenchKeys[event.key]();
  }
});

document.addEventListener("change", ({ target }) => {
  const everything = document.getElementById("tick-all");
  if (!everything) return;
  const boxes = [...document.querySelectorAll("[type=checkbox][name=id]")];
  if (target === everything) boxes.forEach((box) => (box.checked = everything.checked));
  else everything.checked = boxes.every((box) => box.checked);
});
