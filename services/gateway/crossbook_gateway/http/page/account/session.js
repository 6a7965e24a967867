// This module signs in with a key, and signs out. The key leaves the tab only in the Authorization
// header.

import { Failure, asFailure, call, pause } from "../lib/api.js";
import { loadItem, storeItem } from "../lib/storage.js";
import { Account } from "./account.js";

const RETRY_MS = 2_000;

export class Session {
  /** @type {Account | undefined} all of the account's state, so that signing out drops it all */
  account;
  /** @type {object | undefined} a token that identifies the sign-in in progress */
  attempt;
  /** This says why the last sign-in failed, or why the one under way is late. */
  problem = "";
  #changed;

  /** @param {() => void} changed */
  constructor(changed) {
    this.#changed = changed;
    const key = loadItem("key");
    if (key) void this.#signIn(key, true);
  }

  /** @param {string} key */
  useKey(key) {
    // A header can hold nothing but these characters.
    const fits = /^[!-~]+$/.test(key);
    this.signOut(fits ? "" : "that is not a key; one reads cb_<id>_<secret>");
    if (fits) void this.#signIn(key, false);
  }

  signOut(problem = "") {
    storeItem("key", "");
    this.account?.close();
    this.account = this.attempt = undefined;
    this.problem = problem;
    this.#changed();
  }

  /**
   * A tab that was signed in before a reload waits out an outage. A key that was just entered gets
   * one try, so that the page never signs in after it has said that it did not.
   * @type {(key: string, wasSignedIn: boolean) => Promise<void>}
   */
  async #signIn(key, wasSignedIn) {
    const attempt = (this.attempt = {});
    while (attempt === this.attempt) {
      const identity = await call("Trading/GetIdentity", {}, key).catch(asFailure);
      if (attempt !== this.attempt) return;
      if (identity instanceof Failure) {
        const isFinal = !wasSignedIn || identity.reason === "REASON_UNAUTHENTICATED";
        if (isFinal) return this.signOut(identity.message);
        this.problem = identity.message;
        this.#changed();
        await pause(RETRY_MS);
      } else if (identity.account) {
        storeItem("key", key);
        this.account = new Account(identity, key, this.#changed, (why) => this.signOut(why));
        [this.attempt, this.problem] = [undefined, ""];
        this.#changed();
      } else {
        this.signOut("that is an operator's key; use an account's");
      }
    }
  }
}
