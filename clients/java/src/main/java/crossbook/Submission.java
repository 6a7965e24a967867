package crossbook;

import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.function.Function;
import java.util.stream.IntStream;

/**
 * One call's commands, and the future for their outcomes. Its lock decides between the batcher that
 * sends a command and the caller that withdraws it, so that what the caller is told is true. The
 * future is never completed under the lock, since that runs the caller's code.
 */
final class Submission<T> {
  final long givenAt = System.nanoTime();
  final List<Entry> entries;
  final CompletableFuture<T> future = new Answer();

  private final Function<List<Outcome>, T> result;
  private final Outcome[] outcomes;
  // Of each command: the times that it was sent, and not turned away to be sent again.
  private final int[] tries;
  private int unsettled;
  private boolean withdrawn;

  /** {@code result} makes the future's value, or throws its error. */
  Submission(List<? extends Command> commands, Function<List<Outcome>, T> result) {
    List<Command> given = List.copyOf(commands);
    this.result = result;
    entries =
        IntStream.range(0, given.size())
            .mapToObj(at -> new Entry(this, at, given.get(at)))
            .toList();
    outcomes = new Outcome[given.size()];
    tries = new int[given.size()];
    unsettled = given.size();
    if (unsettled == 0) {
      finish();
    }
  }

  synchronized int tries(int at) {
    return tries[at];
  }

  /** A future that its owner has completed, as {@code orTimeout} does, wants nothing more sent. */
  synchronized boolean isWanted(int at) {
    return outcomes[at] == null && !future.isDone();
  }

  /** False if the command must not be sent after all. */
  synchronized boolean countTry(int at) {
    boolean wanted = isWanted(at);
    if (wanted) {
      tries[at]++;
    }
    return wanted;
  }

  synchronized void uncountTry(int at) {
    tries[at]--;
  }

  /** The first outcome stands. */
  synchronized void settle(int at, Outcome outcome) {
    if (outcomes[at] == null) {
      outcomes[at] = outcome;
      if (--unsettled == 0) {
        Threads.CALLBACKS.execute(this::finish);
      }
    }
  }

  synchronized void fail(int at, CrossbookException cause) {
    if (outcomes[at] == null) {
      settle(at, unanswered(at, cause));
    }
  }

  /** Fails each command that has no outcome yet, and completes the future on this thread. */
  void abandon(CrossbookException cause) {
    failRest(cause);
    finish();
  }

  private synchronized void failRest(CrossbookException cause) {
    for (int at = 0; at < outcomes.length; at++) {
      if (outcomes[at] == null) {
        outcomes[at] = unanswered(at, cause);
      }
    }
    unsettled = 0;
  }

  private CrossbookException unanswered(int at, CrossbookException cause) {
    if (tries[at] > 0) {
      return entries.get(at).unknown(cause.getMessage());
    }
    return cause instanceof RefusedException refused
        ? new RefusedException(refused.reasonName(), cause.getMessage())
        : new UnavailableException(cause.getMessage());
  }

  /** Whether the call has been taken back whole, with none of its commands at the exchange. */
  private synchronized boolean withdraw(CrossbookException cause) {
    withdrawn |= unsettled > 0 && IntStream.of(tries).allMatch(count -> count == 0);
    failRest(cause);
    return withdrawn;
  }

  private void finish() {
    try {
      future.complete(result.apply(List.of(outcomes)));
    } catch (CrossbookException error) {
      future.completeExceptionally(error);
    }
  }

  private final class Answer extends CompletableFuture<T> {
    /**
     * A caller that gives up, as by {@code orTimeout}, leaves the outcome of its orders unknown.
     */
    @Override
    public boolean completeExceptionally(Throwable error) {
      failRest(new UnavailableException("the caller stopped waiting"));
      return super.completeExceptionally(error);
    }

    /** A plain cancellation would hide that a command may have taken effect. */
    @Override
    public boolean cancel(boolean mayInterruptIfRunning) {
      if (withdraw(new UnavailableException("the call was cancelled"))) {
        return super.cancel(mayInterruptIfRunning);
      }
      finish();
      return false;
    }
  }
}
