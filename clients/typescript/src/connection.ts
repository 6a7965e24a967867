/** The channel to an exchange, and the one loop that repeats a request. */

import * as grpc from "@grpc/grpc-js";

import { invalid, isRefusal, Refused, shown, Unavailable } from "./errors.js";
import { AdminClient } from "./gen/crossbook/v1/admin.js";
import { HistoryClient } from "./gen/crossbook/v1/history.js";
import { MarketDataClient } from "./gen/crossbook/v1/market_data.js";
import { TradingClient } from "./gen/crossbook/v1/trading.js";
import { failure, isPassing } from "./rules.js";
import { withTls } from "./tls.js";
import { backOff, link, onAbort } from "./waiting.js";

export interface ClientOptions {
  /** HOST:PORT. The default is 127.0.0.1:50051. */
  address?: string | undefined;
  /** Market data needs none. */
  key?: string | undefined;
  /** Use TLS, and trust Node's roots. */
  tls?: boolean | undefined;
  /** Use TLS, and trust only the roots in this PEM file. */
  tlsCa?: string | undefined;
  /** How long to go on trying while no answer comes. The default is 30,000. */
  timeoutMs?: number | undefined;
}

/** The whole API, with the client's key. These count in atoms by default, and repeat nothing. */
export interface Stubs {
  readonly trading: TradingClient;
  readonly marketData: MarketDataClient;
  readonly admin: AdminClient;
  readonly history: HistoryClient;
}

type Done<Response> = (error: grpc.ServiceError | null, response: Response) => void;

const DEFAULT_ADDRESS = "127.0.0.1:50051";
const ADDRESS = /^(?:\[[\da-f:.]+\]|[\w.-]+):(\d{1,5})$/i;
const LOOPBACK = /^(?:localhost|127(?:\.\d+){3}|\[::1\]):/i;
// Node fires a longer timer at once.
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;
const CHANNEL_OPTIONS: grpc.ChannelOptions = {
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 1000,
  "grpc.dns_min_time_between_resolutions_ms": 1000,
  // Finds a gateway that has vanished under an idle stream.
  "grpc.keepalive_time_ms": 10_000,
  "grpc.keepalive_timeout_ms": 10_000,
  "grpc.max_receive_message_length": 64 << 20,
  // The default, 64 KiB, is less than the answer to one full batch.
  "grpc-node.flow_control_window": 1 << 20,
  // Only this client knows which repeats are safe.
  "grpc.enable_retries": 0,
  "grpc.service_config_disable_resolution": 1,
  // Or a new client would inherit the failure and the back-off of an older one.
  "grpc.use_local_subchannel_pool": 1,
};

export class Connection {
  readonly stubs: Stubs;
  readonly #address: string;
  readonly #secure: boolean;
  readonly #timeoutMs: number;
  readonly #channel: grpc.Channel;
  readonly #closer = new AbortController();
  #reached = false;

  constructor({ address = DEFAULT_ADDRESS, key, tls, tlsCa, timeoutMs = 30_000 }: ClientOptions) {
    const port = Number(ADDRESS.exec(address)?.[1]);
    if (!(port > 0 && port < 65_536)) {
      // Not quoted: it may be the key, in the wrong place.
      throw invalid(`the address is not HOST:PORT, such as ${DEFAULT_ADDRESS}`);
    }
    if (key && !/^[!-~]+$/.test(key)) {
      throw invalid("the key must be printable ASCII with no spaces");
    }
    if (!(timeoutMs > 0 && timeoutMs <= LONGEST_TIMEOUT_MS)) {
      throw invalid(`timeoutMs is ${shown(timeoutMs)}; give a number from 1 to 2^31-1`);
    }
    this.#address = address;
    this.#timeoutMs = timeoutMs;
    this.#secure = Boolean(tls) || tlsCa !== undefined;
    const { credentials, options } = this.#secure
      ? withTls(address, tlsCa)
      : { credentials: grpc.credentials.createInsecure(), options: {} };
    this.#channel = new grpc.Channel(`dns:${address}`, credentials, {
      ...CHANNEL_OPTIONS,
      ...options,
      "grpc.enable_http_proxy": LOOPBACK.test(address) ? 0 : 1,
    });
    const shared = { channelOverride: this.#channel, interceptors: [this.#interceptor(key)] };
    this.stubs = {
      trading: new TradingClient(address, credentials, shared),
      marketData: new MarketDataClient(address, credentials, shared),
      admin: new AdminClient(address, credentials, shared),
      history: new HistoryClient(address, credentials, shared),
    };
  }

  /** Aborts when the client is closed. */
  get closed(): AbortSignal {
    return this.#closer.signal;
  }

  close(): void {
    if (this.closed.aborted) return;
    this.#closer.abort(new Unavailable("the client is closed"));
    this.#channel.close();
  }

  /**
   * Tries until there is an answer or the timeout passes. An attempt must be safe to repeat, and
   * must end when its signal aborts. It is also given a way to start the timeout afresh.
   */
  async persist<T>(
    attempt: (signal: AbortSignal, restart: () => void) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    const quit = new AbortController();
    const unlink = link(quit, this.closed, signal);
    let last: Error | undefined;
    const timer = setTimeout(() => {
      quit.abort(this.#timedOut(last));
    }, this.#timeoutMs);
    const restart = () => {
      last = undefined;
      timer.refresh();
    };
    try {
      for (let failures = 0; ; failures++) {
        quit.signal.throwIfAborted();
        try {
          return await attempt(quit.signal, restart);
        } catch (error) {
          quit.signal.throwIfAborted();
          this.#reached ||= error instanceof Refused || this.#isReady();
          if (!isPassing(error)) throw error;
          // An exchange that was never there is a mistake to report, not an outage to sit out.
          if (!this.#reached) throw this.#neverReached(error);
          last = error;
        }
        await backOff(failures, quit.signal);
      }
    } finally {
      clearTimeout(timer);
      unlink();
    }
  }

  /** Persists with a query. */
  ask<Response>(
    start: (done: Done<Response>) => grpc.ClientUnaryCall,
    signal?: AbortSignal,
  ): Promise<Response> {
    const attempt = (quit: AbortSignal) =>
      new Promise<Response>((resolve, reject) => {
        const call = start((error, response) => {
          if (error) reject(failure(error));
          else resolve(response);
        });
        onAbort(quit, () => {
          call.cancel();
        });
      });
    return this.persist(attempt, signal);
  }

  /**
   * The key lives only in this closure, where printing the client cannot show it. Closing the
   * channel would leave its streams open, and the process alive, so each call ends with the client.
   */
  #interceptor(key: string | undefined): grpc.Interceptor {
    return (options, nextCall) => {
      const call = nextCall(options);
      return new grpc.InterceptingCall(call, {
        start: (metadata, _listener, next) => {
          const release = onAbort(this.closed, () => {
            call.cancelWithStatus(grpc.status.CANCELLED, "the client is closed");
          });
          const sent = metadata.clone();
          if (key) sent.set("authorization", `Bearer ${key}`);
          next(sent, {
            onReceiveMetadata: (received, pass) => {
              this.#reached = true;
              pass(received);
            },
            onReceiveStatus: (status, pass) => {
              release();
              pass(status);
            },
          });
        },
      });
    };
  }

  #isReady(): boolean {
    return this.#channel.getConnectivityState(false) === grpc.connectivityState.READY;
  }

  #timedOut(last: Error | undefined): Error {
    if (isRefusal(last, "OVERLOADED")) return last;
    const why = last ? ` (${last.message})` : "";
    return new Unavailable(
      `the exchange at ${this.#address} gave no answer in ${this.#timeoutMs} ms${why}`,
    );
  }

  #neverReached(cause: Error): Unavailable {
    const tls = this.#secure ? "has TLS with a trusted certificate" : "needs TLS";
    const advice = cause.message.includes("ECONNREFUSED")
      ? "nothing listens there; check the address, or start one with `crossbook up`"
      : `check the address, and whether it ${tls} (${cause.message})`;
    return new Unavailable(`no exchange answers at ${this.#address}: ${advice}`, { cause });
  }
}
