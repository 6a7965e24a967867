package crossbook

import (
	"context"
	"sync"
)

// A Result is what became of one command: its order as it then stood, or an error.
type Result struct {
	Order *Order
	Err   error
}

// Pending holds the commands of one [Client.Send].
type Pending struct {
	ctx        context.Context
	directory  *directory
	firstTries *firstTries
	entries    []entry
	done       chan struct{}

	// mu decides between the batcher and the end of ctx, which race to settle an entry.
	mu        sync.Mutex
	unsettled int
	unwatch   func() bool

	converting sync.Once
	results    []Result
}

func newPending(ctx context.Context, directory *directory, tries *firstTries, count int) *Pending {
	p := &Pending{
		ctx:        ctx,
		directory:  directory,
		firstTries: tries,
		entries:    make([]entry, count),
		done:       make(chan struct{}),
		unsettled:  count,
	}
	for i := range p.entries {
		p.entries[i].call = p
	}
	if count == 0 {
		close(p.done)
	}
	return p
}

// Wait returns one result for each command, in order. It is bounded by the context of the Send.
func (p *Pending) Wait() []Result {
	<-p.done
	p.converting.Do(p.convert)
	return p.results
}

// prepare spells the commands, and settles each that is wrong in itself. After an error none may
// be sent, since it would overtake one whose pair could not be looked up.
func (p *Pending) prepare(commands []Command) error {
	refreshed := false
	for i, command := range commands {
		e := &p.entries[i]
		if command == nil {
			e.fail(invalid("the command is nil; give a Place, a Cancel or a Modify"))
			continue
		}
		request, err := command.request()
		if order, ok := command.(interface{ pair() Pair }); ok && err == nil {
			assets, known := p.directory.known(order.pair())
			if !known && !refreshed {
				if err := p.directory.refresh(p.ctx); err != nil {
					return err
				}
				refreshed = true
			}
			if !known {
				assets, err = p.directory.resolve(order.pair())
			}
			place := request.GetPlace()
			place.BaseDenom, place.QuoteDenom = assets.base.Denom, assets.quote.Denom
		}
		if err != nil {
			e.fail(err)
			continue
		}
		e.setRequest(request)
	}
	return nil
}

// watch releases the caller when ctx ends, whatever the batcher is waiting for.
func (p *Pending) watch() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.unsettled > 0 {
		p.unwatch = context.AfterFunc(p.ctx, func() { p.abandon(interrupted(p.ctx)) })
	}
}

// abandon settles all that is left in one step, so that no command leaves after one before it was
// withdrawn.
func (p *Pending) abandon(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := range p.entries {
		p.entries[i].giveUpLocked(cause)
	}
}

func (p *Pending) countSettledLocked() {
	if p.unsettled--; p.unsettled > 0 {
		return
	}
	if p.unwatch != nil {
		p.unwatch()
	}
	close(p.done)
}

// convert runs in the caller's goroutine, so that neither its work nor a look-up of a new asset
// holds up the batcher.
func (p *Pending) convert() {
	p.results = make([]Result, len(p.entries))
	// After one failed look-up, the others would each sit out a timeout of their own.
	ctx, stopLookups := context.WithCancel(p.ctx)
	defer stopLookups()
	var trouble error
	for i := range p.entries {
		e := &p.entries[i]
		if e.err != nil {
			p.results[i].Err = e.err
			continue
		}
		order, err := p.directory.order(ctx, e.order)
		if err != nil {
			if trouble == nil {
				trouble = err
				stopLookups()
			}
			p.results[i].Err = e.unknown(trouble)
			continue
		}
		order.Repeated = e.repeated
		p.results[i].Order = order
	}
}
