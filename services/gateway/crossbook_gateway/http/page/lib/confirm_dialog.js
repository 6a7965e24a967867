// This module asks for confirmation before an action that is hard to undo. Presses that were meant
// for the page must not answer the dialog, and those meant for the dialog must not reach the page.

import { byId, html, htmlById, show } from "./dom.js";
import { isFromPointer, isSamePlace } from "./input_guards.js";

const QUIET_MS = 600;
const dialog = byId("question", HTMLDialogElement);
/** @type {() => string[]} */
let paragraphs = () => [];
let timer = 0;
/** The page was last pressed here before the dialog opened. */
let opener = { x: NaN, y: NaN };

/** @param {boolean} isReady */
function setReady(isReady) {
  for (const button of dialog.querySelectorAll("button")) button.ariaDisabled = `${!isReady}`;
}

/** The buttons work once the press that opened the dialog has not been repeated for a moment. */
function awaitQuiet() {
  setReady(false);
  clearTimeout(timer);
  timer = setTimeout(setReady, QUIET_MS, true);
}

addEventListener("pointerdown", (event) => {
  if (!dialog.open) opener = event;
});
dialog.addEventListener("keydown", ({ key }) => {
  if (key === "Tab") setReady(true);
});
dialog.addEventListener("click", (click) => {
  if (!(click.target instanceof HTMLButtonElement)) return;
  const isRepeat = !isFromPointer(click) || isSamePlace(click, opener);
  if (isRepeat && click.target.ariaDisabled === "true") {
    show(htmlById("question-hint"), "Pause for a moment, and then choose.");
    return awaitQuiet();
  }
  dialog.close(click.target.id);
  document.body.classList.add("unclickable");
  setTimeout(() => document.body.classList.remove("unclickable"), QUIET_MS);
});

/** Closes the dialog as if the answer were no. */
export const closeDialog = () => dialog.close();

export function drawDialog() {
  const texts = dialog.open ? paragraphs() : [];
  show(htmlById("question-text"), ...texts.map((text) => html("p", {}, text)));
}

/**
 * Returns whether the trader agrees. The focus starts on "Go back", so Enter alone never agrees.
 * @param {string} title
 * @param {() => string[]} explain is called in each frame, so that the text follows the market
 * @param {string} action
 * @returns {Promise<boolean>}
 */
export function confirmed(title, explain, action) {
  paragraphs = explain;
  show(htmlById("question-title"), title);
  show(htmlById("agree"), action);
  show(htmlById("question-hint"));
  awaitQuiet();
  dialog.returnValue = "";
  dialog.showModal();
  drawDialog();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "agree"), { once: true });
  });
}
