package crossbook;

import static java.util.Collections.nCopies;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNotNull;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import crossbook.v1.SubmitRequest;
import java.math.BigDecimal;
import java.time.Instant;
import java.util.ArrayList;
import java.util.List;
import java.util.OptionalLong;
import java.util.stream.Stream;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;

class WindowTest {
  private final List<String> settled = new ArrayList<>();
  private final Window window = new Window((entry, result) -> settled.add(entry.command.orderId()));

  @BeforeEach
  void passAFirstBatch() {
    send("cancel first");
    answer("OK");
    settled.clear();
  }

  @Test
  void aNewStreamHasOneBatchInFlightUntilOnePasses() {
    window.rewind();
    send("place a");
    assertNull(send("place b"));
    answer("OK");
    assertNotNull(take());
    assertNotNull(send("place c"));
  }

  @Test
  void batchesFillTheWindowAndNoMore() {
    give(nCopies(2500, Cancel.of("a")));
    assertEquals(1000, take().getCommandsCount());
    assertEquals(1000, take().getCommandsCount());
    assertNull(take());
    window.answer(nCopies(1000, Gateway.result("OK")));
    assertEquals(500, take().getCommandsCount());
  }

  @Test
  void aBatchOfTheLongestCommandsStaysSmallEnoughWhenRepeated() {
    var figure = new BigDecimal("7".repeat(160) + "." + "7".repeat(160));
    give(nCopies(1000, Gateway.buy().price(figure).quantity(figure).stopPrice(figure).build()));
    assertTrue(take().getCommandsCount() < 1000);
    window.rewind();
    assertTrue(take().getSerializedSize() <= Window.MOST_BATCH_BYTES);
  }

  @Test
  void aSecondModifyWaitsForTheFirstsAnswerThroughABreak() {
    assertEquals(2, send("modify a", "cancel b", "modify a", "cancel c").getCommandsCount());
    assertNull(take());
    window.rewind();
    assertEquals(2, take().getCommandsCount());
    assertNull(take());
    answer("OK", "OK");
    assertEquals(2, take().getCommandsCount());
  }

  @Test
  void anOverloadWaitsForAllInFlightAndThenGoesOneBatchAtATime() {
    send("place a", "place b");
    send("cancel b");
    assertNull(answer("OK", "OVERLOADED"));
    assertNull(send("place c"));
    assertNotNull(answer("NOT_FOUND"));
    assertEquals(List.of("a"), settled);

    SubmitRequest again = take();
    assertEquals(3, again.getCommandsCount());
    assertEquals("b", again.getCommands(0).getPlace().getOrderId());
    assertFalse(again.getCommands(0).getPlace().hasFirstSent());
    assertNull(send("place d"));
    answer("OK", "OK", "OK");
    assertNotNull(take());
    assertNull(send("place e"));
    answer("OK");
    assertNotNull(take());
    answer("OK");

    assertNotNull(send("place f"));
    assertNotNull(send("place g"));
  }

  @Test
  void aPlaceWaitsForEveryCancelAndModifyOfItsId() {
    send("modify a");
    assertNull(send("place a"));
    answer("NOT_FOUND");
    assertNotNull(take());
    answer("OK");

    send("cancel b");
    send("cancel b");
    assertNull(send("place b"));
    answer("NOT_FOUND");
    assertNull(take());
    answer("NOT_FOUND");
    assertNotNull(take());
  }

  @Test
  void anUnknownOutcomeCarriesFirstSent() {
    var own = Instant.ofEpochSecond(9);
    var repeated =
        give(List.of(Gateway.buy().build(), Gateway.buy().firstSent(own).build(), Cancel.of("a")));
    window.take(50, OptionalLong.of(1000));
    window.rewind();
    var sentOnce = give(List.of(Gateway.buy().build()));
    window.take(70, OptionalLong.of(400));
    window.fail(new UnavailableException("no answer"));
    var untimed = give(List.of(Gateway.buy().build()));
    window.take(90, OptionalLong.empty());
    window.fail(new UnavailableException("no answer"));

    assertEquals(Instant.EPOCH.plusNanos(450), firstSent(repeated, 0));
    assertEquals(own, firstSent(repeated, 1));
    assertNull(firstSent(repeated, 2));
    assertEquals(Instant.EPOCH.plusNanos(470), firstSent(sentOnce, 0));
    assertNull(firstSent(untimed, 0));
  }

  @Test
  void anOverloadStandsIfALaterBatchTookEffect() {
    send("place a");
    send("place b");
    answer("OVERLOADED");
    assertNull(answer("OK"));
    assertEquals(List.of("a", "b"), settled);
    assertTrue(window.isIdle());
  }

  @Test
  void anOverloadStandsIfALaterBatchMayHaveTakenEffect() {
    send("place a");
    send("place b");
    answer("OVERLOADED");
    window.rewind();
    assertEquals(List.of("a"), settled);
    assertTrue(take().getCommands(0).getPlace().hasFirstSent());
  }

  @Test
  void anOverloadedRepeatStillLeavesTheFirstTryUnknown() {
    Submission<List<Outcome>> lost = give(List.of(Gateway.command("place a")));
    take();
    window.rewind();
    Submission<List<Outcome>> behind = give(List.of(Gateway.command("place b")));
    take();
    window.fail(answer("OVERLOADED", "OVERLOADED"));
    assertEquals(List.of("UNKNOWN"), Gateway.names(lost.future.join()));
    assertEquals(List.of("OVERLOADED"), Gateway.names(behind.future.join()));
  }

  private static Instant firstSent(Submission<List<Outcome>> call, int at) {
    return ((OutcomeUnknownException) call.future.join().get(at)).firstSent();
  }

  private Submission<List<Outcome>> give(List<? extends Command> commands) {
    var submission = new Submission<>(commands, outcomes -> outcomes);
    var assets = new Assets(Gateway.ASSETS);
    submission.entries.forEach(entry -> entry.prepare(assets, new FirstTries()));
    window.add(submission.entries);
    return submission;
  }

  private SubmitRequest send(String... commands) {
    give(Stream.of(commands).map(Gateway::command).toList());
    return take();
  }

  private SubmitRequest take() {
    return window.take(0, OptionalLong.of(Long.MAX_VALUE));
  }

  private RefusedException answer(String... results) {
    return window.answer(Stream.of(results).map(Gateway::result).toList());
  }
}
