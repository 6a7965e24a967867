// Package crossbook is a client for a Crossbook exchange.
//
// A [Client] trades, keeps a [LocalBook] and follows an [AccountStream], all in display units. It
// repeats a command only where that is safe, so every error is one of three kinds:
//
//   - a [*RefusedError]: the exchange, or the client itself, said no, and nothing changed;
//   - [ErrUnavailable]: no answer came, and nothing changed;
//   - an [*OutcomeUnknownError]: no answer came, and the command may have taken effect.
//
// The rest of the API is in the generated stubs of [crossbook/pb].
package crossbook

import (
	"context"

	"crossbook/pb"
)

// A Client is one connection to an exchange. It is safe for concurrent use.
type Client struct {
	// The stubs carry the client's key. They count in atoms unless told otherwise, repeat
	// nothing, and fail with gRPC's own errors.
	Trading    pb.TradingClient
	MarketData pb.MarketDataClient
	History    pb.HistoryClient
	Admin      pb.AdminClient

	conn      *connection
	directory *directory
	batcher   *batcher
}

// Connect connects to the exchange at address, which is HOST:PORT. Market data needs no key.
//
// An exchange that is not there now is [ErrUnavailable] at once, as the address is most likely
// wrong. Later outages are sat out until the timeout. ctx bounds only the connecting.
func Connect(ctx context.Context, address, key string, options ...Option) (*Client, error) {
	conn, err := dial(address, key, options)
	if err != nil {
		return nil, err
	}
	if err := conn.reach(ctx); err != nil {
		conn.close()
		return nil, err
	}
	c := &Client{
		Trading:    pb.NewTradingClient(conn.channel),
		MarketData: pb.NewMarketDataClient(conn.channel),
		History:    pb.NewHistoryClient(conn.channel),
		Admin:      pb.NewAdminClient(conn.channel),
		conn:       conn,
	}
	c.directory = newDirectory(conn, c.MarketData)
	c.batcher = startBatcher(conn, c.Trading, c.directory)
	return c, nil
}

// Close ends the client's streams and its connection, without waiting for answers. A command that
// had been sent has an unknown outcome. The error is always nil.
func (c *Client) Close() error {
	c.conn.close()
	<-c.batcher.stopped
	return nil
}

// Place places an order, and returns it as it stands after matching.
func (c *Client) Place(ctx context.Context, place Place) (*Order, error) {
	return c.one(ctx, place)
}

// Cancel cancels an order.
func (c *Client) Cancel(ctx context.Context, cancel Cancel) (*Order, error) {
	return c.one(ctx, cancel)
}

// Modify changes an order's price or quantity.
func (c *Client) Modify(ctx context.Context, modify Modify) (*Order, error) {
	return c.one(ctx, modify)
}

func (c *Client) one(ctx context.Context, command Command) (*Order, error) {
	result := c.Submit(ctx, command)[0]
	return result.Order, result.Err
}

// Submit sends any number of commands, which take effect in order, and returns one result for
// each. A refusal does not stop the commands behind it.
func (c *Client) Submit(ctx context.Context, commands ...Command) []Result {
	return c.Send(ctx, commands...).Wait()
}

// Send is [Client.Submit] without the wait. It returns once the commands have their place in line,
// so successive calls take effect in order and share round trips. It blocks only to look up a new
// pair or a repeated modify, and while 100,000 commands are in line already.
//
// When ctx ends, the commands that have not left are withdrawn, and the rest have an unknown outcome.
func (c *Client) Send(ctx context.Context, commands ...Command) *Pending {
	p := newPending(ctx, c.directory, &c.batcher.firstTries, len(commands))
	if err := p.prepare(commands); err != nil {
		p.abandon(err)
	} else {
		c.batcher.accept(p)
	}
	return p
}
