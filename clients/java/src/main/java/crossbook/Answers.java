package crossbook;

import crossbook.v1.GetOrderRequest;
import crossbook.v1.Reason;
import crossbook.v1.Result;
import crossbook.v1.TradingGrpc;
import io.grpc.Deadline;
import java.math.BigDecimal;

/** Reads the result of a command's last try as the outcome of all of its tries. */
final class Answers {
  private final Connection connection;
  private final Directory directory;

  Answers(Connection connection, Directory directory) {
    this.connection = connection;
    this.directory = directory;
  }

  /** Throws if a query that it needs fails, which leaves the outcome unknown. */
  Outcome outcome(Entry entry, Result result, Deadline deadline) {
    int tries = entry.tries();
    if (result.hasOrder()) {
      // After a lost answer, it is most likely this call's own first try that was found.
      return order(result.getOrder(), result.getRepeated() && tries == 1, deadline);
    }
    if (!result.hasRejection()) {
      return entry.unknown("the answer is of a kind newer than this client");
    }
    if (tries > 1 && entry.command instanceof Modify modify) {
      Order order = alreadyModified(modify, deadline);
      if (order != null) {
        return order;
      }
    }
    String message = result.getRejection().getMessage();
    return switch (Rules.verdict(tries, entry.hadFirstSent(), result.getRejection().getReason())) {
      case REFUSED -> RefusedException.of(result.getRejection());
      case FORGOTTEN -> entry.forgotten(message);
      case UNKNOWN -> entry.unknown("no answer came, and for the repeat: " + message);
    };
  }

  /** Rule 7: the first try may have worked and filled the order, for which a repeat is refused. */
  private Order alreadyModified(Modify modify, Deadline deadline) {
    var request =
        GetOrderRequest.newBuilder()
            .setAccount(modify.account())
            .setOrderId(modify.orderId())
            .build();
    try {
      var found = connection.ask(TradingGrpc.getGetOrderMethod(), request, deadline);
      Order order = order(found.getOrder(), false, deadline);
      return isMet(modify.price(), order.price()) && isMet(modify.quantity(), order.quantity())
          ? order
          : null;
    } catch (RefusedException refused) {
      if (refused.reason() == Reason.REASON_NOT_FOUND) {
        return null;
      }
      throw refused;
    }
  }

  private static boolean isMet(BigDecimal wanted, BigDecimal now) {
    return wanted == null || (now != null && wanted.compareTo(now) == 0);
  }

  private Order order(crossbook.v1.Order order, boolean repeated, Deadline deadline) {
    return Replies.order(order, repeated, denom -> directory.asset(denom, deadline));
  }
}
