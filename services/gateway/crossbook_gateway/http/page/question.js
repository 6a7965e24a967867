// This module asks before an action that is hard to undo. Presses that were meant for the page must
// not answer the question, and those that were meant for the question must not reach the page.

import { byId, html, part, show } from "./dom.js";

const QUIET_MS = 600;
const dialog = byId("question", HTMLDialogElement);
/** @type {() => string[]} */
let paragraphs = () => [];
let timer = 0;

/** @param {boolean} isReady */
function setReady(isReady) {
  for (const button of dialog.querySelectorAll("button")) button.ariaDisabled = `${!isReady}`;
}

/** The buttons work once nothing has been pressed for a moment. */
function awaitQuiet() {
  setReady(false);
  clearTimeout(timer);
  timer = setTimeout(setReady, QUIET_MS, true);
}

dialog.addEventListener("click", ({ target }) => {
  if (part("agree").ariaDisabled === "true") return awaitQuiet();
  if (!(target instanceof HTMLButtonElement)) return;
  dialog.close(target.id);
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
  awaitQuiet();
  dialog.returnValue = "";
  dialog.showModal();
  drawQuestion();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "agree"), { once: true });
  });
}
