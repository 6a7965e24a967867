package crossbook;

import crossbook.v1.PlaceOrderRequest;
import crossbook.v1.Reason;
import java.time.Instant;
import java.util.OptionalLong;

/** One command on its way. Only the batcher's thread changes it. */
final class Entry {
  final Command command;

  private final Submission<?> submission;
  private final int at;
  private crossbook.v1.Command request;
  // These two are set before its first try. On a caller's own repeat, the second is its first_sent.
  private FirstTries firstTries;
  private Instant earlierCall;
  // Before its first try: the steady clock, and how far the exchange's was ahead of it.
  private long steadyThen;
  private OptionalLong offsetThen = OptionalLong.empty();
  // Rule 4, by the clock at its latest try. A caller that cancels reads it on its own thread.
  private volatile OptionalLong firstSent = OptionalLong.empty();

  Entry(Submission<?> submission, int at, Command command) {
    this.submission = submission;
    this.at = at;
    this.command = command;
  }

  /** Refuses the command if it cannot be spelled. */
  void prepare(Assets assets, FirstTries firstTries) {
    this.firstTries = firstTries;
    try {
      request = Requests.of(command, assets);
      earlierCall = command instanceof Place place ? firstTries.find(place) : null;
      if (earlierCall != null) {
        request = Requests.withFirstSent(request, earlierCall);
      }
    } catch (RefusedException refused) {
      settle(refused);
    }
  }

  int bytes() {
    return request == null ? 0 : request.getSerializedSize();
  }

  /** Counts a try, and gives what to send for it. Null if the command is not to be sent. */
  crossbook.v1.Command depart(long steady, OptionalLong offset) {
    if (!isWanted()) {
      return null;
    }
    crossbook.v1.Command sending = tries() == 0 ? firstTry(steady, offset) : repeat(offset);
    return sending != null && submission.countTry(at) ? sending : null;
  }

  private crossbook.v1.Command firstTry(long steady, OptionalLong offset) {
    // A gateway that tells no time may skip these fields, and place a plain order.
    if (offset.isEmpty() && needsFormat2(request.getPlace())) {
      settle(
          new RefusedException(
              Reason.REASON_UPGRADE_NEEDED,
              "a stopPrice, displayQuantity or quoteQuantity needs format 2; ask the operator to upgrade the exchange"));
      return null;
    }
    steadyThen = steady;
    offsetThen = offset;
    firstSent = Rules.firstSent(steady, offset, offset);
    return request;
  }

  private static boolean needsFormat2(PlaceOrderRequest place) {
    return !place.getStopPrice().isEmpty()
        || !place.getDisplayQuantity().isEmpty()
        || !place.getQuoteQuantity().isEmpty();
  }

  private crossbook.v1.Command repeat(OptionalLong offset) {
    if (!request.hasPlace() || request.getPlace().hasFirstSent()) {
      return request;
    }
    firstSent = Rules.firstSent(steadyThen, offsetThen, offset);
    if (firstSent.isEmpty()) {
      fail(new UnavailableException("no answer came, and this exchange cannot check a repeat"));
      return null;
    }
    return Requests.withFirstSent(request, firstSent());
  }

  /** What a caller's own repeat must carry. Null if that is not known, or it is not a place. */
  Instant firstSent() {
    if (!(command instanceof Place)) {
      return null;
    }
    if (earlierCall != null) {
      return earlierCall;
    }
    OptionalLong nanos = firstSent;
    return nanos.isPresent() ? Instant.EPOCH.plusNanos(nanos.getAsLong()) : null;
  }

  OutcomeUnknownException unknown(String cause) {
    return new OutcomeUnknownException(cause, command.orderId(), rememberFirstSent());
  }

  ForgottenException forgotten(String cause) {
    return new ForgottenException(cause, command.orderId(), rememberFirstSent());
  }

  private Instant rememberFirstSent() {
    Instant since = firstSent();
    if (since != null && command instanceof Place place) {
      firstTries.remember(place, since);
    }
    return since;
  }

  /** Whether its last try carried {@code first_sent}. */
  boolean hadFirstSent() {
    return request.hasPlace() && (tries() > 1 || request.getPlace().hasFirstSent());
  }

  int tries() {
    return submission.tries(at);
  }

  boolean isWanted() {
    return submission.isWanted(at);
  }

  /** Its last try is known to have changed nothing. */
  void turnedAway() {
    submission.uncountTry(at);
  }

  void settle(Outcome outcome) {
    submission.settle(at, outcome);
  }

  /** Its outcome is unknown if it has been sent, and otherwise is the cause. */
  void fail(CrossbookException cause) {
    submission.fail(at, cause);
  }
}
