// This module runs the form that takes a key, and the button that forgets it.

import { byId, part, show } from "./dom.js";

/** @param {import("./session.js").Session} session */
function progress({ attempt, problem }) {
  if (!attempt) return problem && `Not signed in: ${problem}.`;
  return problem ? `Still signing in: ${problem}. Trying again…` : "Signing in…";
}

/** @param {import("./session.js").Session} session */
export function keyForm(session) {
  const field = byId("key", HTMLInputElement);
  part("key-form").addEventListener("submit", (event) => {
    event.preventDefault();
    session.useKey(field.value.trim());
    field.value = "";
  });
  part("sign-out").addEventListener("click", () => session.signOut());
  part("key-warning").hidden = isSecureContext;

  return () => {
    const { account, attempt } = session;
    part("key-form").hidden = Boolean(account);
    part("who").hidden = !account && !attempt;
    show(part("account"), account?.name ?? "");
    part("key-problem").className = attempt ? "message" : "message bad";
    show(part("key-problem"), ...[progress(session)].filter(Boolean));
  };
}
