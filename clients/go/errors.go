package crossbook

import (
	"context"
	"errors"
	"fmt"
	"time"
)

var (
	// ErrUnavailable means that no answer came, and that nothing changed. If the call's context
	// ended, the error matches the context's too.
	ErrUnavailable = errors.New("exchange unavailable")
	// ErrOutcomeUnknown matches every [*OutcomeUnknownError].
	ErrOutcomeUnknown = errors.New("outcome unknown")
	// ErrClosed is the [ErrUnavailable] of a client, book or stream that has been closed.
	ErrClosed = unavailable("closed by the caller")
)

// A RefusedError means that a request was turned down, and changed nothing.
type RefusedError struct {
	Reason Reason
	// Message says what was wrong, and what would work.
	Message string
}

func (e *RefusedError) Error() string { return string(e.Reason) + ": " + e.Message }

// Unwrap returns the reason.
func (e *RefusedError) Unwrap() error { return e.Reason }

// An OutcomeUnknownError means that a command may or may not have taken effect. Send it again
// under OrderID, and a [Place] with FirstSent too, to find out. The client that gave the error adds
// that time by itself, but another one cannot know it.
//
// It never matches [ErrUnavailable] or a [*RefusedError], which both promise that nothing changed.
type OutcomeUnknownError struct {
	OrderID string
	// FirstSent is a time on the exchange's clock that is no later than the first try. It is zero if
	// the command is not a [Place], or the exchange tells no time.
	FirstSent time.Time
	// Forgotten means that a repeat was not placed, as the exchange may have forgotten the first
	// try. Another repeat cannot tell more: look at the account's fills.
	Forgotten bool

	cause error
}

func (e *OutcomeUnknownError) Error() string {
	return fmt.Sprintf("the outcome for order %s is unknown: %v", e.OrderID, e.cause)
}

// Is matches [ErrOutcomeUnknown]; and [ErrForgotten], [ErrClosed] or a context's error if that is
// the cause.
func (e *OutcomeUnknownError) Is(target error) bool {
	switch target {
	case ErrOutcomeUnknown:
		return true
	case ErrForgotten:
		return e.Forgotten
	case ErrClosed, context.Canceled, context.DeadlineExceeded:
		return errors.Is(e.cause, target)
	}
	return false
}

func refused(reason Reason, format string, args ...any) *RefusedError {
	return &RefusedError{Reason: reason, Message: fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) error { return refused(ErrInvalidInput, format, args...) }

func unavailable(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrUnavailable, fmt.Sprintf(format, args...))
}

// interrupted leaves out the context's cause, which may be the refusal of some other command.
func interrupted(ctx context.Context) error {
	return fmt.Errorf("%w: %w", ErrUnavailable, ctx.Err())
}

// quoted keeps an oversized input out of a message.
func quoted(text string) string {
	if len(text) > 48 {
		return fmt.Sprintf("%q...", text[:48])
	}
	return fmt.Sprintf("%q", text)
}
