// This module asks before an action that is hard to undo. Presses that were meant for the page must
// not answer the question, and those that were meant for the question must not reach the page.

import { byId, html, part, show } from "./dom.js";
import { isFromPointer, isSamePlace } from "./input_guards.js";

const QUIET_MS = 600;
const dialog = byId("question", HTMLDialogElement);
/** @type {() => string[]} */
let paragraphs = () => [];
let timer = 0;
/** The page was last pressed here before the question opened. */
let opener = { x: NaN, y: NaN };

/** @param {boolean} isReady */
function setReady(isReady) {
  for (const button of dialog.querySelectorAll("button")) button.ariaDisabled = `${!isReady}`;
}

/** The buttons work once the press that opened the question has not been repeated for a moment. */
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
    show(part("question-hint"), "Pause for a moment, and then choose.");
    return awaitQuiet();
  }
  dialog.close(click.target.id);
  document.body.classList.add("unclickable");
  setTimeout(() => document.body.classList.remove("unclickable"), QUIET_MS);
});

/** Closes the question as if the answer were no. */
export const withdrawQuestion = () => dialog.close();

export function drawQuestion() {
  const texts = dialog.open ? paragraphs() : [];
  show(part("question-text"), ...texts.map((text) => html("p", {}, text)));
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
  show(part("question-title"), title);
  show(part("agree"), action);
  show(part("question-hint"));
  awaitQuiet();
  dialog.returnValue = "";
  dialog.showModal();
  drawQuestion();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "agree"), { once: true });
  });
}
