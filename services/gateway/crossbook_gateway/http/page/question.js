// This module asks before an action that is hard to undo.

import { byId, html, onClick, part, show } from "./dom.js";

const dialog = byId("question", HTMLDialogElement);
onClick(dialog, "data-answer", (answer) => dialog.close(answer));

/** Closes the question as if the answer were no. */
export const withdrawQuestion = () => dialog.close();

/**
 * Returns whether the trader agrees. The focus starts on "Go back", so Enter alone never agrees.
 * @type {(title: string, paragraphs: string[], action: string) => Promise<boolean>}
 */
export function confirmed(title, paragraphs, action) {
  show(part("question-title"), title);
  show(part("question-text"), ...paragraphs.map((text) => html("p", {}, text)));
  show(part("agree"), action);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
  });
}
