package crossbook;

import static crossbook.Gateway.buy;
import static crossbook.Gateway.command;
import static crossbook.Gateway.names;
import static crossbook.Gateway.next;
import static java.util.Collections.nCopies;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import crossbook.v1.StreamAccountResponse;
import crossbook.v1.StreamOrderBookResponse;
import java.io.IOException;
import java.math.BigDecimal;
import java.time.Duration;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.FutureTask;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;

/** What a driver cannot reach: threads, cancelling and closing. */
@Timeout(value = 60, threadMode = Timeout.ThreadMode.SEPARATE_THREAD)
class ClientTest {
  private static final Duration LONG = Duration.ofSeconds(20);

  private Gateway gateway;
  private Client client;

  @BeforeEach
  void start() throws IOException {
    gateway = new Gateway();
    client = gateway.client().connect();
  }

  @AfterEach
  void stop() {
    client.close();
    gateway.close();
  }

  @Test
  void aCallbackMayBlockOnTheClient() throws InterruptedException {
    var nested = client.placeAsync(buy().build()).thenApply(order -> client.cancel(Cancel.of("a")));
    gateway.answer(next(gateway.batches), "OK");
    var inner = next(gateway.batches);
    var other = client.placeAsync(buy().build());
    gateway.answer(inner, "OK");
    gateway.answer(next(gateway.batches), "OK");
    assertEquals("BTC/USDT", nested.join().market().name());
    assertEquals(new BigDecimal("0.00000001"), other.join().quantity());
  }

  @Test
  void cancellingWithdrawsWhatIsUnsentAndOwnsUpToWhatIsSent() throws InterruptedException {
    var sent = client.modifyAsync(Modify.of("a"));
    var batch = next(gateway.batches);
    var waiting = client.modifyAsync(Modify.of("a"));

    assertTrue(waiting.cancel(true) && waiting.isCancelled());
    assertFalse(sent.cancel(true));
    assertEquals("a", assertInstanceOf(OutcomeUnknownException.class, failure(sent)).orderId());
    batch.cut();
    var later = client.cancelAsync(Cancel.of("b"));
    var only = next(gateway.batches);
    assertTrue(only.request().getCommands(0).hasCancel());
    gateway.answer(only, "NOT_FOUND");
    assertInstanceOf(RefusedException.class, failure(later));
  }

  @Test
  void anOrderWhoseFutureTimedOutIsRepeatedWithFirstSent() throws InterruptedException {
    Place place = buy().build();
    var first = client.placeAsync(place);
    var batch = next(gateway.batches);
    first.orTimeout(0, TimeUnit.SECONDS);
    assertInstanceOf(TimeoutException.class, failure(first));
    gateway.answer(batch, "OK");

    var again = client.placeAsync(place);
    var repeat = next(gateway.batches);
    assertTrue(repeat.request().getCommands(0).getPlace().hasFirstSent());
    gateway.answer(repeat, "FORGOTTEN");
    assertInstanceOf(ForgottenException.class, failure(again));
  }

  @Test
  void anInterruptedCallIsUnknownAndKeepsItsInterrupt() throws Exception {
    var call =
        new FutureTask<>(
            () -> {
              assertThrows(OutcomeUnknownException.class, () -> client.place(buy().build()));
              return Thread.interrupted();
            });
    var thread = new Thread(call);
    thread.start();
    next(gateway.batches);
    thread.interrupt();
    assertTrue(call.get());
  }

  @Test
  void closingLeavesNoOneWaiting() throws InterruptedException {
    var call = client.submitAsync(List.of(command("modify a"), command("modify a")));
    LocalBook book = client.localBook("BTC/USDT");
    OrderBook seen = book.latest().orElseThrow();
    AccountStream stream = client.streamAccount();
    next(gateway.batches);
    client.close();

    assertEquals(List.of("UNKNOWN", "UNAVAILABLE"), names(call.join()));
    assertThrows(UnavailableException.class, () -> client.place(buy().build()));
    assertThrows(UnavailableException.class, () -> book.awaitChange(seen, LONG));
    assertThrows(UnavailableException.class, stream::next);
  }

  @Test
  void badCommandsFailAloneAndCostOneListing() throws InterruptedException {
    Place unknown = Place.buy("NO/USDT").quantity(BigDecimal.ONE).price(BigDecimal.ONE).build();
    var call =
        client.submitAsync(List.of(unknown, Cancel.of("x".repeat(41)), unknown, buy().build()));
    gateway.answer(next(gateway.batches), "OK");
    assertEquals(
        List.of("UNKNOWN_ASSET", "INVALID_INPUT", "UNKNOWN_ASSET", "OK"), names(call.join()));
    assertEquals(1, gateway.listings.get());
    assertEquals(List.of(), client.submit(List.of()));
  }

  @Test
  void anExchangeThatTellsNoTimeGetsNoRepeatedOrderAndNoStop() throws InterruptedException {
    gateway.tellsTime = false;
    var call =
        client.submitAsync(
            List.of(buy().build(), buy().stopPrice(BigDecimal.TEN).build(), Cancel.of("a")));
    next(gateway.batches).cut();
    gateway.answer(next(gateway.batches), "OK");
    assertEquals(List.of("UNKNOWN", "UPGRADE_NEEDED", "OK"), names(call.join()));
  }

  @Test
  void aQueueThatMovesOutlastsTheTimeout() throws InterruptedException {
    try (Client hasty = gateway.client().timeout(Duration.ofSeconds(2)).connect()) {
      var call = hasty.submitAsync(nCopies(10, command("modify a")));
      for (int answered = 0; answered < 10; answered++) {
        var batch = next(gateway.batches);
        Thread.sleep(250);
        gateway.answer(batch, "OK");
      }
      assertEquals(nCopies(10, "OK"), names(call.join()));
    }
  }

  @Test
  void aCancelledCallDoesNotUseUpTheNextOnesTimeout() throws InterruptedException {
    var timeout = Duration.ofSeconds(2);
    try (Client hasty = gateway.client().timeout(timeout).connect()) {
      var cancelled = hasty.cancelAsync(Cancel.of("a"));
      next(gateway.batches);
      assertFalse(cancelled.cancel(true));
      Thread.sleep(timeout.toMillis() / 2);

      long began = System.nanoTime();
      assertThrows(UnavailableException.class, () -> hasty.cancel(Cancel.of("b")));
      assertTrue(System.nanoTime() - began >= timeout.toNanos());
    }
  }

  @Test
  void aBookWakesItsReaderWhenItChanges() throws InterruptedException {
    try (LocalBook book = client.localBook("BTC/USDT")) {
      OrderBook seen = book.awaitChange(null, LONG).orElseThrow();
      assertEquals(Optional.empty(), book.awaitChange(seen, Duration.ZERO));
      var call = next(gateway.books);
      assertTrue(call.request().getIncludeInverse());
      call.responses()
          .onNext(
              StreamOrderBookResponse.newBuilder()
                  .setSequence(1)
                  .setBookSequence(7)
                  .setChecksum(Gateway.EMPTY_BOOK_CHECKSUM)
                  .build());
      assertEquals(7, book.awaitChange(seen, LONG).orElseThrow().sequence());
    }
  }

  @Test
  void anAccountStreamResumesBehindAnUpdateOfALaterRelease() throws InterruptedException {
    try (AccountStream stream = client.streamAccount(new AccountStream.Position(4, -1))) {
      assertEquals(new AccountStream.Position(4, -1), stream.position());
      var first = next(gateway.accounts);
      var unknownKind = crossbook.v1.AccountUpdate.newBuilder().setCursor(5);
      first
          .responses()
          .onNext(
              StreamAccountResponse.newBuilder()
                  .addUpdates(unknownKind)
                  .addMarks(55)
                  .setCursor(5)
                  .build());
      first.cut();
      while (gateway.accounts.isEmpty()) {
        assertEquals(Optional.empty(), stream.next(Duration.ofMillis(10)));
      }
      var request = next(gateway.accounts).request();
      assertEquals(List.of(5L, 55L), List.of(request.getCursor(), request.getMark()));
    }
  }

  private static Throwable failure(CompletableFuture<?> future) {
    return assertThrows(CompletionException.class, future::join).getCause();
  }
}
