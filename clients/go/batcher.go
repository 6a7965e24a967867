package crossbook

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v5"
	"github.com/shopspring/decimal"

	"crossbook/pb"
)

const maxQueued = 100_000

// A batcher sends commands through one Submit stream, in the order in which they were given, by
// the rules of docs/clients.md. All its state belongs to the goroutine of run.
type batcher struct {
	conn      *connection
	trading   pb.TradingClient
	directory *directory
	// calls has no buffer, so nothing can be left in it when run returns.
	calls   chan *Pending
	stopped chan struct{}
	// firstTries has a lock of its own, since callers use it too.
	firstTries firstTries

	queue  []*entry
	window window
	stream *submitStream

	// The steady clock counts nanoseconds from epoch.
	epoch  time.Time
	offset clockOffset

	// progress is when the timeout began, and trouble the last thing to go wrong since.
	progress time.Time
	trouble  error
	backOff  *backoff.ExponentialBackOff
	// pause is set while nothing may be sent.
	pause <-chan time.Time
}

func startBatcher(conn *connection, trading pb.TradingClient, directory *directory) *batcher {
	b := &batcher{
		conn:      conn,
		trading:   trading,
		directory: directory,
		calls:     make(chan *Pending),
		stopped:   make(chan struct{}),
		window:    window{amending: amending{}},
		epoch:     time.Now(),
		backOff:   newBackOff(),
	}
	go b.run()
	return b
}

// accept puts a call's commands in line. Any goroutine may call it.
func (b *batcher) accept(p *Pending) {
	if p.ctx.Err() != nil {
		p.abandon(interrupted(p.ctx))
		return
	}
	p.watch()
	select {
	case b.calls <- p:
	case <-p.done:
	case <-b.conn.life.Done():
		p.abandon(ErrClosed)
	}
}

func (b *batcher) run() {
	defer close(b.stopped)
	timer := time.NewTimer(b.conn.timeout)
	defer timer.Stop()
	for b.conn.life.Err() == nil {
		b.advance()

		// A case whose channel stays nil is off.
		var (
			calls   <-chan *Pending
			replies <-chan reply
			timeout <-chan time.Time
		)
		if len(b.queue) < maxQueued {
			calls = b.calls
		}
		if b.stream != nil {
			replies = b.stream.replies
		}
		if b.busy() {
			timer.Reset(time.Until(b.deadline()))
			timeout = timer.C
		}
		select {
		case p := <-calls:
			b.enqueue(p)
		case r := <-replies:
			b.receive(r)
		case <-b.pause:
			b.pause = nil
		case <-timeout:
			// A reply that is already here may be progress.
			if len(replies) == 0 {
				b.failAll(b.conn.timedOut(b.trouble))
			}
		case <-b.conn.life.Done():
		}
	}
	b.failAll(ErrClosed)
}

// busy first drops withdrawn commands, so that their wait does not count against later ones.
func (b *batcher) busy() bool {
	for len(b.queue) > 0 && b.queue[0].isSettled() {
		b.queue = dropFront(b.queue, 1)
	}
	return len(b.queue) > 0 || len(b.window.entries) > 0
}

func (b *batcher) deadline() time.Time { return b.progress.Add(b.conn.timeout) }

func (b *batcher) progressed(at time.Time) {
	if at.After(b.progress) {
		b.progress, b.trouble = at, nil
	}
}

func (b *batcher) enqueue(p *Pending) {
	if !b.busy() {
		b.window.behind = false
	}
	// The wait of calls that have been withdrawn does not count against this one.
	if len(b.queue) == 0 && !b.window.awaited() {
		b.progressed(time.Now())
	}
	for i := range p.entries {
		if e := &p.entries[i]; e.request != nil {
			b.queue = append(b.queue, e)
		}
	}
}

// advance sends all that may be sent now.
func (b *batcher) advance() {
	// What left after the deadline would have an unknown outcome for nothing.
	if b.pause != nil || len(b.queue) == 0 || time.Now().After(b.deadline()) {
		return
	}
	if b.stream == nil {
		b.stream = openSubmitStream(b.conn.life, b.trading)
	}
	for b.stream.greeted {
		batch, taken := b.window.fill(b.queue, int64(time.Since(b.epoch)), b.offset)
		b.queue = dropFront(b.queue, taken)
		if len(batch) == 0 {
			return
		}
		b.stream.batches <- batch
	}
}

func (b *batcher) receive(r reply) {
	if r.err != nil {
		b.broke(r.err)
		return
	}
	b.offset = clockOffset{}
	if told := timeFrom(r.response.Time); !told.IsZero() {
		b.offset = clockOffset{nanos: told.UnixNano() - int64(r.at.Sub(b.epoch)), known: true}
	}
	switch results := r.response.Results; {
	case !b.stream.greeted:
		b.stream.greeted = true
	case !b.window.expects(results):
		b.broke(unavailable("a response with %d results fits no batch", len(results)))
	default:
		b.land(results, r.at)
	}
}

func (b *batcher) land(results []*pb.Result, at time.Time) {
	if answers := b.window.land(results); len(answers) > 0 {
		b.progressed(at)
		b.settle(answers)
	}
	if b.window.passed {
		b.backOff.Reset()
	}
	if b.window.drained() {
		if len(b.window.held) > 0 {
			b.trouble = refusalOf(b.window.held[0].GetRejection())
		}
		b.queue = slices.Concat(b.window.turnBack(), b.queue)
		b.rest()
	}
}

func (b *batcher) broke(err error) {
	switch {
	case b.conn.life.Err() != nil:
		b.failAll(ErrClosed)
	case !mayPass(err):
		b.failAll(err)
	default:
		b.dropStream()
		b.trouble = err
		b.rest()
	}
}

func (b *batcher) rest() { b.pause = time.After(b.backOff.NextBackOff()) }

// dropStream is rule 3: what is unanswered goes back to the head of the line.
func (b *batcher) dropStream() {
	if b.stream != nil {
		b.stream.close()
		b.stream = nil
	}
	answered, unanswered := b.window.cut()
	b.settle(answered)
	b.queue = slices.Concat(unanswered, b.queue)
}

// failAll fails what was never sent too, since it may not go ahead of what was.
func (b *batcher) failAll(cause error) {
	b.dropStream()
	for _, e := range b.queue {
		e.giveUp(cause)
	}
	b.queue, b.pause = nil, nil
	b.backOff.Reset()
}

func (b *batcher) settle(answers []answer) {
	for _, a := range answers {
		switch kind := a.result.Kind.(type) {
		case *pb.Result_Order:
			// After a lost answer, it is most likely this call's own first try that was found.
			a.entry.succeed(kind.Order, a.result.Repeated && a.entry.tries == 1)
		case *pb.Result_Rejection:
			b.settleRefused(a.entry, refusalOf(kind.Rejection))
		default:
			a.entry.giveUp(unavailable("its result is of a kind that this client does not know"))
		}
	}
}

func (b *batcher) settleRefused(e *entry, refusal *RefusedError) {
	if modify := e.request.GetModify(); modify != nil && e.tries > 1 && !e.isSettled() {
		switch order, err := b.alreadyModified(modify); {
		case err != nil:
			e.giveUp(err)
			return
		case order != nil:
			e.succeed(order, false)
			return
		}
	}
	switch judge(refusal.Reason, e.tries, e.hadFirstSent()) {
	case verdictForgotten:
		forgotten := e.unknown(refusal)
		forgotten.Forgotten = true
		e.fail(forgotten)
	case verdictUnknown:
		e.fail(e.unknown(refusal))
	case verdictRefused:
		e.fail(refusal)
	}
}

// alreadyModified is rule 7: it returns the order if that stands as the modify wanted. The batcher
// waits for it, so that no later modify can change the order before it is read.
func (b *batcher) alreadyModified(modify *pb.ModifyOrderRequest) (*pb.Order, error) {
	// With one deadline for all, a window of look-ups sits out an outage only once.
	ctx, cancel := context.WithDeadline(b.conn.life, b.deadline())
	defer cancel()
	request := &pb.GetOrderRequest{Account: modify.Account, OrderId: modify.OrderId}
	response, err := ask(ctx, b.conn, b.trading.GetOrder, request)
	var order *Order
	if err == nil {
		order, err = b.directory.order(ctx, response.Order)
	}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return nil, b.conn.timedOut(nil)
	case err != nil && !errors.Is(err, ErrNotFound):
		return nil, err
	}
	b.progressed(time.Now())
	if order != nil && isAsWanted(modify.Price, order.Price) && isAsWanted(modify.Quantity, order.Quantity) {
		return response.Order, nil
	}
	return nil, nil
}

func isAsWanted(wanted string, now decimal.Decimal) bool {
	spelled, _ := FormatDecimal(now)
	return wanted == "" || wanted == spelled
}

func refusalOf(rejection *pb.Rejection) *RefusedError {
	return &RefusedError{Reason: reasonOf(rejection.Reason), Message: rejection.Message}
}
