/**
 * Sends commands through one Submit stream, in the order in which they were given.
 *
 * One worker runs while any command is unanswered, and only it sends and receives. Callers add to
 * the queue, and withdraw a command by settling its ticket.
 */

import type { ClientDuplexStream } from "@grpc/grpc-js";

import { Answers } from "./answers.js";
import { check, type Command } from "./commands.js";
import type { Connection } from "./connection.js";
import type { Directory } from "./directory.js";
import { CrossbookError, invalid, Refused, shown, Unavailable } from "./errors.js";
import { Feed } from "./feed.js";
import { FirstTries } from "./first-tries.js";
import type { SubmitRequest, SubmitResponse } from "./gen/crossbook/v1/trading.js";
import { type Answer, Pipeline } from "./pipeline.js";
import { type Outcome, Ticket } from "./ticket.js";
import { toNanos } from "./values.js";
import { backOff, Bell, onAbort } from "./waiting.js";

interface Stream {
  readonly call: ClientDuplexStream<SubmitRequest, SubmitResponse>;
  readonly feed: Feed<SubmitResponse>;
}

export class Batcher {
  readonly #connection: Connection;
  readonly #directory: Directory;
  readonly #answers: Answers;
  readonly #pipeline = new Pipeline();
  readonly #firstTries = new FirstTries();
  /** Rings for a new command, and for news on the stream. */
  readonly #bell = new Bell();
  /** The orders whose pair is new to this client. */
  readonly #newPairs: Ticket[] = [];
  #stream: Stream | undefined;
  #working = false;
  /** Set while a round's timeout runs. */
  #restartTimeout: (() => void) | undefined;
  /** The exchange's clock less the steady one, at the least. */
  #clockOffset: bigint | undefined;

  constructor(connection: Connection, directory: Directory) {
    this.#connection = connection;
    this.#directory = directory;
    this.#answers = new Answers(connection, directory);
  }

  /** The commands take their places in line before this returns. */
  async submit(commands: readonly Command[], signal?: AbortSignal): Promise<Outcome[]> {
    if (signal != null && !((signal as unknown) instanceof AbortSignal)) {
      throw invalid(
        `signal is ${shown(signal)}; give an AbortSignal, such as a controller's signal`,
      );
    }
    const outcomes = new Array<Outcome>(commands.length);
    const tickets: Ticket[] = [];
    const finished = new Bell();
    let settled = 0;
    for (const [at, command] of commands.entries()) {
      const report = (outcome: Outcome) => {
        outcomes[at] = outcome;
        if (++settled === outcomes.length) finished.ring();
      };
      try {
        tickets.push(new Ticket(check(command), this.#firstTries, report));
      } catch (error) {
        if (!(error instanceof Refused)) throw error;
        report(error);
      }
    }
    this.#enqueue(tickets);
    const release = onAbort(signal, () => {
      const error = new Unavailable("the call was cancelled", { cause: signal?.reason });
      for (const ticket of tickets) ticket.abandon(error);
    });
    if (settled < outcomes.length) await finished.wait();
    release();
    return outcomes;
  }

  #enqueue(tickets: readonly Ticket[]): void {
    // The wait of calls that have been withdrawn does not count against this one.
    if (!this.#pipeline.awaited) this.#restartTimeout?.();
    for (const ticket of tickets) {
      const market = ticket.pair === undefined ? undefined : this.#directory.known(ticket.pair);
      if (market) ticket.setMarket(market);
      else if (ticket.pair !== undefined) this.#newPairs.push(ticket);
      this.#pipeline.add(ticket);
    }
    this.#bell.ring();
    if (this.#working) return;
    this.#working = true;
    // Not at once, so that the calls made in one turn share a batch.
    queueMicrotask(() => void this.#work());
  }

  /** Each round has a timeout of its own, which so counts from the last progress. */
  async #work(): Promise<void> {
    const pipeline = this.#pipeline;
    while (pipeline.inFlight || pipeline.queue.length > 0) {
      try {
        if (!pipeline.inFlight && this.#newPairs.length > 0) await this.#lookUpPairs();
        const answers = await this.#round();
        // Nothing is sent meanwhile, so no later modify disturbs the look-up of rule 7.
        await this.#answers.settle(answers);
        if (pipeline.overload && pipeline.queue.length > 0) {
          await backOff(0, this.#connection.closed);
        }
      } catch (error) {
        await this.#giveUp(error);
      }
    }
    this.#working = false;
  }

  async #round(): Promise<Answer[]> {
    try {
      return await this.#connection.persist((signal, restart) => {
        this.#restartTimeout = restart;
        return this.#attempt(signal);
      });
    } finally {
      this.#restartTimeout = undefined;
    }
  }

  async #lookUpPairs(): Promise<void> {
    // A command that comes during the refresh may name an asset that is newer than the list.
    const waiting = this.#newPairs.splice(0);
    await this.#directory.refresh();
    for (const ticket of waiting) {
      try {
        if (ticket.pair !== undefined) ticket.setMarket(this.#directory.lookUp(ticket.pair));
      } catch (error) {
        if (!(error instanceof Refused)) throw error;
        ticket.settle(error);
      }
    }
    this.#pipeline.prune();
  }

  /** Goes on until some commands have their last word, or none can be sent. */
  async #attempt(signal: AbortSignal): Promise<Answer[]> {
    const pipeline = this.#pipeline;
    if (!pipeline.inFlight && pipeline.queue.every((ticket) => ticket.settled)) {
      pipeline.prune();
      return [];
    }
    let answers: Answer[];
    try {
      answers = await this.#exchange(await this.#open(signal), signal);
    } catch (error) {
      if (signal.aborted) throw error;
      answers = this.#hangUp();
      // Held answers are progress. Whatever broke the stream will show again if it lasts.
      if (answers.length === 0) throw error;
    }
    if (answers.length === 0 && pipeline.overload && pipeline.canSend) throw pipeline.overload;
    return answers;
  }

  /** Rule 2: after an empty batch, a refusal of the key says nothing of any command. */
  async #open(signal: AbortSignal): Promise<Stream> {
    // A stream that has ended may still hold responses.
    if (this.#stream && (this.#pipeline.inFlight || !this.#stream.feed.ended)) return this.#stream;
    // Nothing is in flight, but what passed on an earlier stream says nothing of this one.
    this.#pipeline.rewind();
    const call = this.#connection.stubs.trading.submit();
    const stream = (this.#stream = { call, feed: new Feed<SubmitResponse>(call, this.#bell) });
    call.write({ commands: [] });
    this.#readClock(await stream.feed.next(signal));
    return stream;
  }

  async #exchange(stream: Stream, signal: AbortSignal): Promise<Answer[]> {
    for (;;) {
      // Reading comes first, since a response may hold an overload that forbids sending.
      const response = stream.feed.poll();
      if (response) {
        this.#readClock(response);
        const answers = this.#pipeline.receive(response.results);
        if (answers) return answers;
      } else {
        signal.throwIfAborted();
        this.#send(stream);
        if (!this.#pipeline.inFlight) return [];
        await this.#bell.wait(signal);
      }
    }
  }

  /** The pipeline's window bounds what is written, so the stream's own limit is not needed. */
  #send({ call }: Stream): void {
    const now = { steady: process.hrtime.bigint(), offset: this.#clockOffset };
    for (let batch; (batch = this.#pipeline.nextBatch(now));) {
      call.write({ commands: batch.map((ticket) => ticket.request) });
    }
  }

  #readClock({ time }: SubmitResponse): void {
    const told = time ? toNanos(time) : 0n;
    this.#clockOffset = told === 0n ? undefined : told - process.hrtime.bigint();
  }

  #hangUp(): Answer[] {
    this.#stream?.feed.close();
    this.#stream = undefined;
    return this.#pipeline.rewind();
  }

  /** What waits behind a failed command fails too, since it may not go first. */
  async #giveUp(cause: unknown): Promise<void> {
    const error =
      cause instanceof CrossbookError ? cause : new Unavailable(String(cause), { cause });
    const answers = this.#hangUp();
    for (const ticket of this.#pipeline.queue) ticket.abandon(error);
    this.#pipeline.prune();
    await this.#answers.settle(answers);
  }
}
