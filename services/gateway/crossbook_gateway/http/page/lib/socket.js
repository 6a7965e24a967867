// This module keeps a WebSocket to the gateway's public streams open.

import { Failure, pause } from "./api.js";

const ANSWER_MS = 8_000;
const HEARTBEAT_MS = 2_000;
const RETRY_MS = { first: 250, longest: 5_000 };

/** @typedef {Record<string, (event: any) => void>} Handlers by the stream's name */

export class Socket {
  #socket;
  #opened;
  #ended = new AbortController();
  #lastId = 0;
  /** @type {Handlers} */
  #handlers = {};
  /** @type {Map<number, (answer: {error?: object}) => void>} */
  #pending = new Map();

  /** @param {() => void} changed is called after each event */
  constructor(changed) {
    const address = new URL("stream", location.href);
    address.protocol = address.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(address));
    this.#opened = new Promise((resolve) => (socket.onopen = resolve));
    socket.onclose = () => this.close();
    socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      if (!message.stream) return this.#pending.get(message.id)?.(message);
      this.#handlers[message.stream]?.(message.data);
      changed();
    };
  }

  /** @param {Handlers} handlers */
  subscribe(handlers) {
    Object.assign(this.#handlers, handlers);
    return this.#request({ method: "SUBSCRIBE", params: Object.keys(handlers) });
  }

  /** Pauses, and then sends a request, since a script cannot see WebSocket pings. */
  async heartbeat() {
    await this.whileOpen(pause(HEARTBEAT_MS));
    await this.#request({ method: "LIST_SUBSCRIPTIONS" });
  }

  /**
   * Settles as `work` does, but fails as soon as the socket closes.
   * @template T
   * @param {Promise<T>} work
   * @returns {Promise<T>}
   */
  whileOpen(work) {
    const { signal } = this.#ended;
    return new Promise((resolve, reject) => {
      const fail = () => reject(new Failure("the connection was lost"));
      signal.addEventListener("abort", fail);
      void work.then(resolve, reject).then(() => signal.removeEventListener("abort", fail));
      if (signal.aborted) fail();
    });
  }

  close() {
    this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
    this.#ended.abort();
  }

  /** @param {object} message */
  async #request(message) {
    const id = ++this.#lastId;
    void this.#opened.then(() => this.#socket.send(JSON.stringify({ ...message, id })));
    const answered = new Promise((resolve) => this.#pending.set(id, resolve));
    const answer = await this.whileOpen(Promise.race([answered, pause(ANSWER_MS)]));
    this.#pending.delete(id);
    if (!answer) throw new Failure("the exchange did not answer");
    if (answer.error) throw new Failure("the exchange cannot stream market data just now");
  }
}

/**
 * Runs `follow` on a new socket each time that it fails, until the signal is aborted.
 * @param {(socket: Socket) => Promise<never>} follow
 * @param {(why: string) => void} failed
 * @param {() => void} changed
 * @param {AbortSignal} [signal]
 */
export async function stayConnected(follow, failed, changed, signal) {
  for (let delay = RETRY_MS.first; !signal?.aborted;) {
    const [socket, began] = [new Socket(changed), performance.now()];
    const close = () => socket.close();
    signal?.addEventListener("abort", close);
    const error = await follow(socket).catch((/** @type {unknown} */ thrown) => thrown);
    signal?.removeEventListener("abort", close);
    close();
    if (signal?.aborted) return;
    if (!(error instanceof Failure)) reportError(error);
    failed(error instanceof Failure ? error.message : "the page failed");
    changed();
    const lasted = performance.now() - began > RETRY_MS.longest;
    delay = lasted ? RETRY_MS.first : Math.min(2 * delay, RETRY_MS.longest);
    // The jitter keeps all of a gateway's pages from coming back to it at the same moment.
    await pause(delay * (0.5 + Math.random() / 2));
  }
}
