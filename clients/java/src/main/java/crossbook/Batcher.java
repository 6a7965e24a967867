package crossbook;

import static java.util.concurrent.TimeUnit.NANOSECONDS;

import crossbook.v1.Result;
import crossbook.v1.SubmitRequest;
import crossbook.v1.SubmitResponse;
import crossbook.v1.TradingGrpc;
import io.grpc.ClientCall;
import io.grpc.Deadline;
import io.grpc.Metadata;
import io.grpc.Status;
import java.time.Duration;
import java.time.Instant;
import java.util.List;
import java.util.OptionalLong;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;

/**
 * Sends commands through one Submit stream, in the order in which they were given, and opens it
 * again when it breaks.
 *
 * <p>One thread owns all of the state. Callers and the network only put work in its inbox, and it
 * runs no caller's code.
 */
final class Batcher {
  private final Connection connection;
  private final Directory directory;
  private final FirstTries firstTries = new FirstTries();
  private final Answers answers;
  private final BlockingQueue<Runnable> inbox = new LinkedBlockingQueue<>();
  private final Thread thread = Threads.daemon("batcher", this::run);
  // Guarded by this. Once it is set, no submission enters the inbox.
  private boolean stopped;

  private final Window window = new Window(this::settle);
  private final Backoff backoff = new Backoff();
  private Stream stream;
  // The client's timeout, from the last answer or from when there came to be work.
  private Deadline deadline;
  // Nothing is sent before this. Null if there is no pause.
  private Deadline pause;
  // The latest failure that was worth another try, and the one that was not.
  private CrossbookException setback;
  private CrossbookException fatal;

  Batcher(Connection connection, Directory directory) {
    this.connection = connection;
    this.directory = directory;
    answers = new Answers(connection, directory);
    deadline = connection.deadline();
  }

  void start() {
    thread.start();
  }

  void submit(Submission<?> submission) {
    synchronized (this) {
      if (!stopped) {
        inbox.add(() -> admit(submission));
        return;
      }
    }
    submission.abandon(Connection.wasClosed());
  }

  /** Once the connection is closed, waits until every command has its outcome. */
  void awaitEnd() {
    inbox.add(() -> {});
    try {
      thread.join();
    } catch (InterruptedException impatient) {
      Thread.currentThread().interrupt();
    }
  }

  private void run() {
    CrossbookException cause = Connection.wasClosed();
    try {
      while (!connection.isClosed()) {
        Runnable work = inbox.poll(nanosToSpare(), NANOSECONDS);
        if (work != null) {
          work.run();
        }
        drainInbox();
        advance();
      }
    } catch (InterruptedException interrupt) {
      cause = new UnavailableException("the client's thread was interrupted");
    } finally {
      synchronized (this) {
        stopped = true;
      }
      fatal = cause;
      drainInbox();
      giveUp(cause);
    }
  }

  private long nanosToSpare() {
    if (window.isIdle()) {
      return Long.MAX_VALUE;
    }
    return (pause == null ? deadline : deadline.minimum(pause)).timeRemaining(NANOSECONDS);
  }

  /** Only what is there now, so that callers who never stop cannot keep a batch from leaving. */
  private void drainInbox() {
    for (int count = inbox.size(); count > 0; count--) {
      inbox.remove().run();
    }
  }

  private void advance() {
    if (fatal == null && !window.isIdle() && deadline.isExpired()) {
      fatal = connection.timedOut(setback);
    }
    if (fatal != null) {
      // Commands that were given while this thread waited for a query are behind the failed ones.
      drainInbox();
      giveUp(fatal);
    } else if (!window.isIdle() && (pause == null || pause.isExpired())) {
      pause = null;
      send();
    }
  }

  private void send() {
    if (stream == null) {
      stream = new Stream();
      stream.open();
    }
    SubmitRequest batch;
    while (stream.greeted && (batch = window.take(System.nanoTime(), stream.offset)) != null) {
      stream.call.sendMessage(batch);
    }
  }

  private void admit(Submission<?> submission) {
    // The wait of calls that have been withdrawn does not count against this one.
    if (!window.isAwaited()) {
      progress();
    }
    window.add(submission.entries);
    if (fatal != null) {
      return;
    }
    try {
      for (Entry entry : submission.entries) {
        entry.prepare(
            entry.command instanceof Place place
                ? directory.toJudge(place.pair(), submission.givenAt, deadline)
                : null,
            firstTries);
      }
    } catch (CrossbookException noAssets) {
      fatal = noAssets;
    }
  }

  private void receive(List<Result> results) {
    if (!window.expects(results.size())) {
      broke(new UnavailableException("the gateway's answer does not match its batch"));
      return;
    }
    RefusedException overload = window.answer(results);
    if (overload != null) {
      setback = overload;
      pause = backoff.next();
    } else if (!window.isWary()) {
      backoff.reset();
    }
  }

  private void settle(Entry entry, Result result) {
    if (!entry.isWanted()) {
      progress();
      return;
    }
    try {
      entry.settle(answers.outcome(entry, result, deadline));
      progress();
    } catch (CrossbookException unread) {
      entry.fail(unread);
      if (fatal == null && Rules.passes(unread)) {
        fatal = unread;
      }
    } catch (RuntimeException garbled) {
      entry.fail(new UnavailableException("the answer cannot be read (" + garbled + ")"));
    }
  }

  private void progress() {
    // Once a query has sat out the timeout, a thousand more must not each be given another.
    if (fatal == null) {
      deadline = connection.deadline();
      setback = null;
    }
  }

  private void broke(CrossbookException failure) {
    dropStream();
    window.rewind();
    if (window.isIdle()) {
      return;
    }
    if (Rules.passes(failure)) {
      setback = failure;
      pause = backoff.next();
    } else if (fatal == null) {
      fatal = failure;
    }
  }

  private void giveUp(CrossbookException cause) {
    dropStream();
    window.fail(cause);
    backoff.reset();
    fatal = null;
    pause = null;
  }

  private void dropStream() {
    if (stream != null) {
      stream.call.cancel("the client gave up on this stream", null);
      stream = null;
    }
  }

  /** One Submit call. What it hears after it has been dropped is ignored. */
  private final class Stream extends ClientCall.Listener<SubmitResponse> {
    final ClientCall<SubmitRequest, SubmitResponse> call =
        connection.stream(TradingGrpc.getSubmitMethod());
    boolean greeted;
    // The exchange's clock less the steady one, at the least. Empty if the gateway does not say.
    OptionalLong offset = OptionalLong.empty();

    /** Rule 2: the empty batch reads the clock, and draws any refusal of the key. */
    void open() {
      call.start(this, new Metadata());
      call.request(1);
      call.sendMessage(SubmitRequest.getDefaultInstance());
    }

    @Override
    public void onMessage(SubmitResponse response) {
      long steady = System.nanoTime();
      // The window bounds the responses, so reading need not wait for the batcher's thread.
      call.request(1);
      ifCurrent(
          () -> {
            Instant told = Replies.instant(response.getTime());
            offset =
                told == null
                    ? OptionalLong.empty()
                    : OptionalLong.of(
                        NANOSECONDS.convert(Duration.between(Instant.EPOCH, told)) - steady);
            if (greeted) {
              receive(response.getResultsList());
            }
            greeted = true;
          });
    }

    @Override
    public void onClose(Status status, Metadata trailers) {
      ifCurrent(() -> broke(Rules.failure(status, trailers)));
    }

    private void ifCurrent(Runnable work) {
      inbox.add(
          () -> {
            if (stream == this) {
              work.run();
            }
          });
    }
  }
}
