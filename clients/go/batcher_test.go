package crossbook

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shopspring/decimal"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"crossbook/pb"
)

var clock = timestamppb.Now()

func TestUnansweredBatchesGoAgainInOrder(t *testing.T) {
	g, client := start(t, clock)
	s := g.widen(client)
	first := client.Send(t.Context(), buy("a"))
	s.expect("a")
	second := client.Send(t.Context(), buy("b"), Cancel{OrderID: "a"})
	s.expect("b a")
	s.answer("OK")
	s.end <- errLost

	s = g.nextSubmit()
	s.expect("b' a")
	s.answer("FORGOTTEN OK")
	outcomes(t, first, "OK")
	outcomes(t, second, "UNKNOWN OK")
	is(t, second.Wait()[0].Err, ErrForgotten)
}

func TestAnExchangeWithNoClock(t *testing.T) {
	g, client := start(t, nil)
	stop := buy("stop")
	stop.StopPrice = stop.Price
	p := client.Send(t.Context(), buy("a"), stop, Cancel{OrderID: "b"})
	s := g.nextSubmit()
	s.expect("a b")
	s.end <- errLost

	s = g.nextSubmit()
	s.expect("b")
	s.answer("OK")
	outcomes(t, p, "UNKNOWN UPGRADE_NEEDED OK")
	equal(t, firstSentOf(t, p, 0), time.Time{})
}

func TestAnOverloadIsJudgedOverTheWholeWindow(t *testing.T) {
	for _, c := range []struct{ behind, again, first, second string }{
		{"OK", "", "OK OVERLOADED", "OK"},
		{"NOT_FOUND", "b c", "OK OK", "OK"},
		// The stream breaks, so what is behind the overload may have taken effect.
		{"lost", "c'", "OK OVERLOADED", "OK"},
	} {
		t.Run(c.behind, func(t *testing.T) {
			g, client := start(t, clock)
			s := g.widen(client)
			first := client.Send(t.Context(), buy("a"), buy("b"))
			s.expect("a b")
			second := client.Send(t.Context(), buy("c"))
			s.expect("c")
			s.answer("OK OVERLOADED")
			if c.behind == "lost" {
				s.end <- errLost
				s = g.nextSubmit()
			} else {
				s.answer(c.behind)
			}
			if c.again != "" {
				s.expect(c.again)
				s.answer(strings.Repeat("OK ", len(strings.Fields(c.again))))
			}
			outcomes(t, first, c.first)
			outcomes(t, second, c.second)
		})
	}
}

func TestAfterAnOverloadOneBatchFliesUntilTheQueueIsEmpty(t *testing.T) {
	g, client := start(t, clock)
	s := g.widen(client)
	first := client.Send(t.Context(), Cancel{OrderID: "a"}, buy("a"))
	s.expect("a")
	s.answer("OVERLOADED")
	s.expect("a")
	s.answer("OK")
	s.expect("a")
	client.Send(t.Context(), buy("b"))
	last := client.Send(t.Context(), buy("c"))
	s.answer("OK")
	s.expect("b c")
	s.answer("OK OK")
	outcomes(t, first, "OK OK")
	outcomes(t, last, "OK")

	client.Send(t.Context(), buy("d"))
	s.expect("d")
	client.Send(t.Context(), buy("e"))
	s.expect("e")
}

func TestAPlaceWaitsForEveryCancelOfItsID(t *testing.T) {
	g, client := start(t, clock)
	s := g.widen(client)
	first := client.Send(t.Context(), Cancel{OrderID: "a"})
	s.expect("a")
	client.Send(t.Context(), Cancel{OrderID: "a"}, buy("a"))
	s.expect("a")
	s.answer("NOT_FOUND")
	outcomes(t, first, "NOT_FOUND")
	s.end <- errLost

	s = g.nextSubmit()
	s.expect("a")
	s.answer("NOT_FOUND")
	s.expect("a")
}

func TestAnUnknownOutcomeCarriesFirstSent(t *testing.T) {
	g, client := start(t, clock)
	own := buy("own")
	own.FirstSent = time.Unix(9, 0).UTC()
	began := time.Now()
	p := client.Send(t.Context(), buy("a"), own, Cancel{OrderID: "b"})
	g.nextSubmit().expect("a own' b")
	client.Close()
	if ahead := firstSentOf(t, p, 0).Sub(clock.AsTime()); ahead < 0 || ahead > time.Since(began) {
		t.Fatalf("FirstSent is %v after the exchange's time", ahead)
	}
	equal(t, firstSentOf(t, p, 1), own.FirstSent)
	equal(t, firstSentOf(t, p, 2), time.Time{})
}

func firstSentOf(t *testing.T, p *Pending, at int) time.Time {
	t.Helper()
	var unknown *OutcomeUnknownError
	if err := p.Wait()[at].Err; !errors.As(err, &unknown) {
		t.Fatalf("got %v, want an unknown outcome", err)
	}
	return unknown.FirstSent
}

func TestACancelledCallDoesNotUseUpTheNextOnesTimeout(t *testing.T) {
	const timeout = 2 * time.Second
	g, client := start(t, clock, WithTimeout(timeout))
	ctx, cancel := context.WithCancel(t.Context())
	cancelled := client.Send(ctx, buy("a"))
	g.nextSubmit().expect("a")
	cancel()
	outcomes(t, cancelled, "UNKNOWN")
	time.Sleep(timeout / 2)

	began := time.Now()
	outcomes(t, client.Send(t.Context(), buy("b")), "UNAVAILABLE")
	if waited := time.Since(began); waited < timeout {
		t.Fatalf("gave up after %v", waited)
	}
}

func TestTheWindowsBounds(t *testing.T) {
	queueOf := func(command Command) (queue []*entry) {
		p := newPending(t.Context(), nil, new(firstTries), 6000)
		for i := range p.entries {
			p.entries[i].setRequest(get(command.request()))
			queue = append(queue, &p.entries[i])
		}
		return queue
	}
	w, queue := window{}, queueOf(buy("a"))
	fill := func() []*pb.Command {
		batch, taken := w.fill(queue, 0, clockOffset{known: true})
		queue = queue[taken:]
		return batch
	}
	land := func(name string) { w.land(resultsNamed(slices.Repeat([]string{name}, 1000)...)) }
	sizes := func() [3]int { return [3]int{len(fill()), len(fill()), len(fill())} }

	equal(t, sizes(), [3]int{1000, 0, 0})
	land("OK")
	equal(t, sizes(), [3]int{1000, 1000, 0})
	land("OVERLOADED")
	land("OVERLOADED")
	queue = slices.Concat(w.turnBack(), queue)
	equal(t, sizes(), [3]int{1000, 0, 0})
	land("OK")
	equal(t, sizes(), [3]int{1000, 0, 0})

	long := new(decimal.RequireFromString(strings.Repeat("1", 160) + "." + strings.Repeat("1", 160)))
	w, queue = window{}, queueOf(Place{Side: Buy, Price: long, Quantity: long, StopPrice: long})
	if size := proto.Size(&pb.SubmitRequest{Commands: fill()}); size < 800_000 || size > maxBatchBytes {
		t.Fatalf("a batch of %d bytes", size)
	}
}

func TestCancellingSaysWhatHadBeenSent(t *testing.T) {
	g, client := start(t, clock)
	ctx, cancel := context.WithCancel(t.Context())
	p := client.Send(ctx, Modify{OrderID: "a"}, Modify{OrderID: "a"})
	s := g.nextSubmit()
	s.expect("a")
	cancel()
	outcomes(t, p, "UNKNOWN UNAVAILABLE")
	for _, result := range p.Wait() {
		is(t, result.Err, context.Canceled)
	}
	outcomes(t, client.Send(ctx, buy("late")), "UNAVAILABLE")

	next := client.Send(t.Context(), buy("b"))
	s.answer("OK")
	s.expect("b")
	s.answer("PRICE_TICK")
	outcomes(t, next, "PRICE_TICK")
}

func TestClosingSaysWhatHadBeenSent(t *testing.T) {
	g, client := start(t, clock)
	p := client.Send(t.Context(), Modify{OrderID: "a"}, Modify{OrderID: "a"})
	g.nextSubmit().expect("a")
	client.Close()
	outcomes(t, p, "UNKNOWN UNAVAILABLE")
	is(t, p.Wait()[0].Err, ErrClosed)
	_, err := client.Place(t.Context(), buy("late"))
	is(t, err, ErrClosed)
}

func TestALookUpThatIsNeverAnsweredEndsWithTheTimeout(t *testing.T) {
	g, client := start(t, clock, WithTimeout(2*time.Second))
	var commands []Command
	for range 100 {
		commands = append(commands, Modify{OrderID: NewOrderID()})
	}
	p := client.Send(t.Context(), commands...)
	s := g.nextSubmit()
	take(t, s.requests)
	s.end <- errLost
	s = g.nextSubmit()
	take(t, s.requests)
	s.answer(strings.Repeat("NOT_FOUND ", 100))
	outcomes(t, p, strings.TrimSpace(strings.Repeat("UNKNOWN ", 100)))
}

func TestTheTimeoutCountsFromTheLastAnswer(t *testing.T) {
	const timeout = 2 * time.Second
	g, client := start(t, clock, WithTimeout(timeout))
	p := client.Send(t.Context(), slices.Repeat([]Command{Modify{OrderID: "a"}}, 7)...)
	s := g.nextSubmit()
	for range 5 {
		s.expect("a")
		time.Sleep(timeout / 4)
		s.answer("OK")
	}
	outcomes(t, p, "OK OK OK OK OK UNKNOWN UNAVAILABLE")
}

func TestAResponseOfTheWrongLengthIsNotBelieved(t *testing.T) {
	g, client := start(t, clock)
	p := client.Send(t.Context(), buy("a"), buy("b"))
	s := g.nextSubmit()
	s.expect("a b")
	s.answer("PRICE_TICK")
	s = g.nextSubmit()
	s.expect("a' b'")
	s.answer("OK OK")
	outcomes(t, p, "OK OK")
}

func TestCallersThatRaceWithBreaksAndCancellationAreToldTheTruth(t *testing.T) {
	g, client := start(t, clock)
	var arrived sync.Map
	go func() {
		for done := t.Context().Done(); ; {
			var s *served[pb.SubmitRequest, pb.SubmitResponse]
			select {
			case s = <-g.submits:
			case <-done:
				return
			}
			for batch := range 20 {
				select {
				case request := <-s.requests:
					for _, command := range request.Commands {
						arrived.Store(command.GetPlace().OrderId, true)
					}
					if batch < 19 {
						s.send(&pb.SubmitResponse{Results: slices.Repeat(resultsNamed("OK"), len(request.Commands)), Time: clock})
					}
				case <-done:
					return
				}
			}
			s.end <- errLost
		}
	}()

	var callers sync.WaitGroup
	var told sync.Map
	for range 8 {
		callers.Go(func() {
			for i := range 50 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i*i)*20*time.Microsecond)
				id := NewOrderID()
				_, err := client.Place(ctx, buy(id))
				cancel()
				told.Store(id, nameOf(err))
			}
		})
	}
	callers.Wait()
	for id, name := range told.Range {
		_, came := arrived.Load(id)
		if name != "UNKNOWN" && name != map[bool]string{true: "OK", false: "UNAVAILABLE"}[came] {
			t.Errorf("%s: told %s, and arrived is %v", id, name, came)
		}
	}
}
