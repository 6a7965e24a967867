package crossbook

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/shopspring/decimal"
	"google.golang.org/grpc/codes"

	"crossbook/pb"
)

func TestVectors(t *testing.T) {
	checks := map[string]func(*testing.T, json.RawMessage){
		"decimals":   row(checkDecimal),
		"amounts":    row(checkAmount),
		"prices":     row(checkPrice),
		"books":      row(checkBook),
		"reasons":    row(checkReason),
		"failures":   row(checkFailure),
		"together":   row(checkTogether),
		"overloads":  row(checkOverload),
		"first_sent": row(checkFirstSent),
		"verdicts":   row(checkVerdict),
	}
	var tables map[string][]json.RawMessage
	must(t, json.Unmarshal(get(os.ReadFile("../vectors.json")), &tables))
	if have, want := slices.Sorted(maps.Keys(checks)), slices.Sorted(maps.Keys(tables)); !slices.Equal(have, want) {
		t.Fatalf("checks for %v, and tables %v", have, want)
	}
	for name, rows := range tables {
		for i, raw := range rows {
			t.Run(name+"/"+strconv.Itoa(i), func(t *testing.T) { checks[name](t, raw) })
		}
	}
}

// row fails on a column that the check does not read.
func row[Row any](check func(*testing.T, Row)) func(*testing.T, json.RawMessage) {
	return func(t *testing.T, raw json.RawMessage) {
		var fields Row
		decoder := json.NewDecoder(bytes.NewReader(raw))
		decoder.DisallowUnknownFields()
		must(t, decoder.Decode(&fields))
		check(t, fields)
	}
}

// spelledAs expects a refusal where the table has null.
func spelledAs(t *testing.T, text string, err error, want *string) {
	t.Helper()
	if want == nil {
		is(t, err, ErrInvalidInput)
		return
	}
	must(t, err)
	equal(t, text, *want)
}

func checkDecimal(t *testing.T, r struct {
	Text  string
	Plain *string
}) {
	value, err := ParseDecimal(r.Text)
	spelledAs(t, get(FormatDecimal(value)), err, r.Plain)
}

func checkAmount(t *testing.T, r struct {
	Atoms    *string
	Decimals uint32
	Display  string
}) {
	atoms, err := AmountToAtoms(decimal.RequireFromString(r.Display), r.Decimals)
	spelledAs(t, atoms, err, r.Atoms)
	if r.Atoms != nil {
		equal(t, get(AmountFromAtoms(*r.Atoms, r.Decimals)).String(), r.Display)
	}
}

func checkPrice(t *testing.T, r struct {
	Atoms   *string
	Base    uint32 `json:"base_decimals"`
	Quote   uint32 `json:"quote_decimals"`
	Display string
}) {
	atoms, err := PriceToAtoms(decimal.RequireFromString(r.Display), r.Base, r.Quote)
	spelledAs(t, atoms, err, r.Atoms)
	if r.Atoms != nil {
		equal(t, get(PriceFromAtoms(*r.Atoms, r.Base, r.Quote)).String(), r.Display)
	}
}

func checkBook(t *testing.T, r struct {
	Name  string
	Steps []struct {
		Sequence   uint64
		Bids, Asks [][3]any
		Checksum   uint32
		InStep     bool `json:"in_step"`
	}
	Bids, Asks []string
}) {
	levels := func(rows [][3]any) (levels []*pb.Level) {
		for _, l := range rows {
			levels = append(levels, &pb.Level{Price: l[0].(string), Quantity: l[1].(string), Orders: uint32(l[2].(float64))})
		}
		return levels
	}
	prices := func(levels []Level) (prices []string) {
		for _, level := range levels {
			prices = append(prices, level.Price.String())
		}
		return prices
	}
	var builder bookBuilder
	var book *Book
	for _, step := range r.Steps {
		book = builder.apply(&pb.StreamOrderBookResponse{
			Sequence: step.Sequence, Bids: levels(step.Bids), Asks: levels(step.Asks), Checksum: step.Checksum,
		})
		equal(t, book != nil, step.InStep)
	}
	if book != nil {
		equal(t, strings.Join(prices(book.Bids), " "), strings.Join(r.Bids, " "))
		equal(t, strings.Join(prices(book.Asks), " "), strings.Join(r.Asks, " "))
	}
}

func checkReason(t *testing.T, r struct {
	Name   string
	Number pb.Reason
}) {
	is(t, refusalOf(&pb.Rejection{Reason: r.Number}), Reason(r.Name))
	if !bytes.Contains(get(os.ReadFile("reasons.go")), []byte(`Reason = "`+r.Name+`"`)) {
		t.Errorf("reasons.go has no constant for %s", r.Name)
	}
}

func checkFailure(t *testing.T, r struct {
	Code           codes.Code
	Trailer, Error string
	Repeat         bool
}) {
	err := failure(r.Code, r.Trailer, "why")
	equal(t, nameOf(err), r.Error)
	equal(t, mayPass(err), r.Repeat)
}

func checkTogether(t *testing.T, r struct {
	Commands []string
	Count    int
}) {
	p := newPending(t.Context(), nil, new(firstTries), len(r.Commands))
	var queue []*entry
	for i, text := range r.Commands {
		kind, id, _ := strings.Cut(text, " ")
		command := map[string]Command{"place": buy(id), "cancel": Cancel{OrderID: id}, "modify": Modify{OrderID: id}}[kind]
		p.entries[i].setRequest(get(command.request()))
		queue = append(queue, &p.entries[i])
	}
	w := window{amending: amending{}}
	batch, _ := w.fill(queue, 0, clockOffset{})
	equal(t, len(batch), r.Count)
}

func checkOverload(t *testing.T, r struct {
	Results   []string
	AgainFrom int `json:"again_from"`
}) {
	equal(t, againFrom(resultsNamed(r.Results...)), r.AgainFrom)
}

func checkFirstSent(t *testing.T, r struct {
	Steady    int64
	Then      *int64 `json:"offset_then"`
	Now       *int64 `json:"offset_now"`
	FirstSent *int64 `json:"first_sent"`
}) {
	offset := func(nanos *int64) clockOffset {
		if nanos == nil {
			return clockOffset{}
		}
		return clockOffset{*nanos, true}
	}
	nanos, ok := firstSent(r.Steady, offset(r.Then), offset(r.Now))
	equal(t, ok, r.FirstSent != nil)
	if ok {
		equal(t, nanos, *r.FirstSent)
	}
}

func checkVerdict(t *testing.T, r struct {
	Command   string
	Tries     int
	FirstSent bool `json:"first_sent"`
	Reason    Reason
	Verdict   verdict
}) {
	equal(t, judge(r.Reason, r.Tries, r.FirstSent), r.Verdict)
}

// nameOf also shows an error that is of two kinds at once.
func nameOf(err error) string {
	if err == nil {
		return "OK"
	}
	var names []string
	if refusal, ok := errors.AsType[*RefusedError](err); ok {
		names = append(names, string(refusal.Reason))
	}
	if errors.Is(err, ErrUnavailable) {
		names = append(names, "UNAVAILABLE")
	}
	if errors.Is(err, ErrOutcomeUnknown) {
		names = append(names, "UNKNOWN")
	}
	return strings.Join(names, "+")
}
