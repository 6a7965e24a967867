// This module runs the form that takes a key, and the button that forgets it.

import { byId, htmlById, show } from "../lib/dom.js";

/** @param {import("./session.js").Session} session */
function progress({ attempt, problem }) {
  if (!attempt) return problem && `Not signed in: ${problem}.`;
  return problem ? `Still signing in: ${problem}. Trying again…` : "Signing in…";
}

/** @param {import("./session.js").Session} session */
export function keyForm(session) {
  const field = byId("key", HTMLInputElement);
  htmlById("key-form").addEventListener("submit", (event) => {
    event.preventDefault();
    session.useKey(field.value.trim());
    field.value = "";
  });
  htmlById("sign-out").addEventListener("click", () => session.signOut());
  htmlById("key-warning").hidden = isSecureContext;

  return () => {
    const { account, attempt } = session;
    htmlById("key-form").hidden = Boolean(account);
    htmlById("who").hidden = !account && !attempt;
    show(htmlById("account"), account?.name ?? "");
    htmlById("key-problem").className = attempt ? "message" : "message bad";
    show(htmlById("key-problem"), ...[progress(session)].filter(Boolean));
  };
}
