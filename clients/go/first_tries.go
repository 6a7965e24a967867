package crossbook

import (
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"crossbook/pb"
)

const maxFirstTries = 100_000

type orderKey struct{ account, orderID string }

// firstTries remembers when the newest orders with an unknown outcome were first sent. A caller's
// repeat of one then carries that time even if the caller leaves it out, and so cannot trade twice.
// Any goroutine may use it.
type firstTries struct {
	mu    sync.Mutex
	times map[orderKey]time.Time
	// keys holds the keys of times, oldest first.
	keys []orderKey
}

func (f *firstTries) remember(place *pb.PlaceOrderRequest, firstSent time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	key := orderKey{place.Account, place.OrderId}
	if _, known := f.times[key]; known {
		return
	}
	if f.times == nil {
		f.times = map[orderKey]time.Time{}
	}
	f.times[key], f.keys = firstSent, append(f.keys, key)
	if len(f.keys) > maxFirstTries {
		delete(f.times, f.keys[0])
		f.keys = f.keys[1:]
	}
}

// fillIn gives a place the remembered time, unless it has its own. Other commands pass nil.
func (f *firstTries) fillIn(place *pb.PlaceOrderRequest) {
	if place == nil || place.FirstSent != nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if firstSent, known := f.times[orderKey{place.Account, place.OrderId}]; known {
		place.FirstSent = timestamppb.New(firstSent)
	}
}
