import assert from "node:assert/strict";
import { test } from "node:test";

import { check, type Command } from "../src/commands.js";
import { FirstTries } from "../src/first-tries.js";
import { OutcomeUnknown, Unavailable } from "../src/errors.js";
import { Result } from "../src/gen/crossbook/v1/trading.js";
import { Reason } from "../src/gen/crossbook/v1/types.js";
import { Pipeline } from "../src/pipeline.js";
import { type Outcome, Ticket } from "../src/ticket.js";

const BID = { kind: "place", pair: "BTC/USDT", side: "buy", quantity: "1", price: "2" } as const;
const CANCEL = { kind: "cancel", orderId: "a" } as const;
const OK = Result.create({ order: {} });
const OVERLOADED = Result.create({ rejection: { reason: Reason.OVERLOADED } });
const MS = 1_000_000n;

/** Queues the commands, and gives the size of the batch that may then go. */
function send(pipeline: Pipeline, ...commands: Command[]): number | undefined {
  for (const command of commands) {
    const ticket = new Ticket(check(command), new FirstTries(), () => undefined);
    ticket.pair = undefined;
    pipeline.add(ticket);
  }
  return pipeline.nextBatch({ steady: 0n, offset: MS })?.length;
}

test("a new stream has one batch in flight until one passes", () => {
  const pipeline = new Pipeline();
  assert.deepEqual([send(pipeline, BID), send(pipeline, BID)], [1, undefined]);
  pipeline.receive([OK]);
  assert.deepEqual([send(pipeline), send(pipeline, BID)], [1, 1]);
  pipeline.rewind();
  assert.deepEqual([send(pipeline), send(pipeline, BID)], [2, undefined]);
});

test("after an overload, one batch is in flight until the queue is empty", () => {
  const pipeline = new Pipeline();
  send(pipeline, BID);
  pipeline.receive([OVERLOADED]);
  for (let round = 0; round < 2; round++) {
    assert.deepEqual([send(pipeline), send(pipeline, BID)], [1, undefined]);
    pipeline.receive([OK]);
  }
  send(pipeline);
  pipeline.receive([OK]);
  assert.deepEqual([send(pipeline, BID), send(pipeline, BID)], [1, 1]);
});

test("a place waits for every cancel of its id", () => {
  const pipeline = new Pipeline();
  send(pipeline, BID);
  pipeline.receive([OK]);
  assert.deepEqual(
    [send(pipeline, CANCEL), send(pipeline, CANCEL, { ...BID, orderId: "a" })],
    [1, 1],
  );
  pipeline.receive([OK]);
  assert.equal(send(pipeline), undefined);
  pipeline.receive([OK]);
  assert.equal(send(pipeline), 1);
});

test("an unknown outcome carries a place's firstSent", () => {
  const rows: [Command, offsets: (bigint | undefined)[], firstSent: Date | undefined][] = [
    [BID, [1000n * MS], new Date(1050)],
    [BID, [1000n * MS, 4000n * MS], new Date(1050)],
    [BID, [1000n * MS, 400n * MS], new Date(450)],
    [BID, [undefined], undefined],
    [{ ...BID, firstSent: new Date(9) }, [1000n * MS], new Date(9)],
    [CANCEL, [1000n * MS], undefined],
  ];
  for (const [command, offsets, firstSent] of rows) {
    const outcomes: Outcome[] = [];
    const ticket = new Ticket(check(command), new FirstTries(), (outcome) =>
      outcomes.push(outcome),
    );
    for (const [at, offset] of offsets.entries())
      ticket.begin({ steady: BigInt(50 + at) * MS, offset });
    ticket.abandon(new Unavailable("no answer"));
    assert.ok(outcomes[0] instanceof OutcomeUnknown);
    assert.deepEqual(outcomes[0].firstSent, firstSent);
  }
});
