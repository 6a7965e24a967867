package crossbook

import (
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"crossbook/pb"
)

// An entry is one command on its way. It is settled once, with an order or an error, and a settled
// entry is never sent.
type entry struct {
	call *Pending
	// request is not changed once it is in line, as a broken stream's writer may still read it.
	request *pb.Command
	// bytes is the most that the request takes in a batch.
	bytes int

	// The steady clock and the exchange's offset before the first try. Only the batcher uses them.
	firstTry   int64
	offsetThen clockOffset

	// These are written under call.mu.
	// tries counts the times that it was sent and not turned away for overload.
	tries int
	// firstSent is what a repeat of a place must carry, by the clock at its latest try; or zero.
	firstSent time.Time
	settled   bool
	order     *pb.Order
	repeated  bool
	err       error
}

func (e *entry) setRequest(request *pb.Command) {
	const framingAndFirstSent = 32
	e.call.firstTries.fillIn(request.GetPlace())
	e.request, e.bytes = request, proto.Size(request)+framingAndFirstSent
}

func (e *entry) orderID() string {
	switch kind := e.request.Kind.(type) {
	case *pb.Command_Place:
		return kind.Place.OrderId
	case *pb.Command_Modify:
		return kind.Modify.OrderId
	}
	return e.request.GetCancel().OrderId
}

// depart counts a try, and returns what to send. It returns nil if the entry is settled, or has to
// be because sending it is unsafe.
func (e *entry) depart(steady int64, offset clockOffset) *pb.Command {
	e.call.mu.Lock()
	defer e.call.mu.Unlock()
	if e.settled {
		return nil
	}
	request, place := e.request, e.request.GetPlace()
	switch {
	case !offset.known && (place.GetStopPrice() != "" || place.GetDisplayQuantity() != "" || place.GetQuoteQuantity() != ""):
		// A gateway from before format 2 would skip these fields, and place a plain order.
		e.giveUpLocked(refused(ErrUpgradeNeeded, "a stop, an iceberg or a quote quantity needs an exchange at format 2"))
		return nil
	case e.tries == 0:
		e.firstTry, e.offsetThen = steady, offset
	}
	e.firstSent = e.firstSentBy(offset)
	if e.tries > 0 && place != nil && place.FirstSent == nil {
		if e.firstSent.IsZero() {
			e.giveUpLocked(unavailable("no answer came, and this exchange cannot check a repeat"))
			return nil
		}
		request = proto.CloneOf(request)
		request.GetPlace().FirstSent = timestamppb.New(e.firstSent)
	}
	e.tries++
	return request
}

// firstSentBy prefers the caller's own time, which covers the tries of earlier calls.
func (e *entry) firstSentBy(offset clockOffset) time.Time {
	place := e.request.GetPlace()
	if own := place.GetFirstSent(); own != nil {
		return own.AsTime()
	}
	if nanos, ok := firstSent(e.firstTry, e.offsetThen, offset); ok && place != nil {
		return time.Unix(0, nanos).UTC()
	}
	return time.Time{}
}

// turnBack takes back a try that is known to have changed nothing.
func (e *entry) turnBack() {
	e.call.mu.Lock()
	defer e.call.mu.Unlock()
	e.tries--
}

// hadFirstSent reports whether the latest try carried first_sent.
func (e *entry) hadFirstSent() bool {
	place := e.request.GetPlace()
	return place != nil && (e.tries > 1 || place.FirstSent != nil)
}

func (e *entry) isSettled() bool {
	e.call.mu.Lock()
	defer e.call.mu.Unlock()
	return e.settled
}

func (e *entry) succeed(order *pb.Order, repeated bool) {
	e.call.mu.Lock()
	defer e.call.mu.Unlock()
	e.settleLocked(order, repeated, nil)
}

func (e *entry) fail(err error) {
	e.call.mu.Lock()
	defer e.call.mu.Unlock()
	e.settleLocked(nil, false, err)
}

// giveUp settles an entry that will get no answer.
func (e *entry) giveUp(cause error) {
	e.call.mu.Lock()
	defer e.call.mu.Unlock()
	e.giveUpLocked(cause)
}

func (e *entry) giveUpLocked(cause error) {
	if e.tries > 0 {
		cause = e.unknown(cause)
	}
	e.settleLocked(nil, false, cause)
}

func (e *entry) settleLocked(order *pb.Order, repeated bool, err error) {
	if !e.settled {
		e.settled, e.order, e.repeated, e.err = true, order, repeated, err
		e.call.countSettledLocked()
	}
}

func (e *entry) unknown(cause error) *OutcomeUnknownError {
	if !e.firstSent.IsZero() {
		e.call.firstTries.remember(e.request.GetPlace(), e.firstSent)
	}
	return &OutcomeUnknownError{OrderID: e.orderID(), FirstSent: e.firstSent, cause: cause}
}
