package crossbook;

import static crossbook.RefusedException.invalid;
import static crossbook.RefusedException.quoted;

import com.google.protobuf.Timestamp;
import crossbook.v1.CancelOrderRequest;
import crossbook.v1.ModifyOrderRequest;
import crossbook.v1.OrderType;
import crossbook.v1.PlaceOrderRequest;
import crossbook.v1.SelfTrade;
import crossbook.v1.Side;
import crossbook.v1.TimeInForce;
import crossbook.v1.Units;
import java.math.BigDecimal;
import java.time.Instant;
import java.util.regex.Pattern;

/**
 * Commands as the API spells them. Every field's length is checked here, since one that is too long
 * would sink its whole batch. They go in display units, so that refusals are worded in those.
 */
final class Requests {
  private static final Pattern ORDER_ID = Pattern.compile("[A-Za-z0-9/+:._-]{1,40}");
  private static final Pattern ACCOUNT = Pattern.compile("[A-Za-z0-9@:._-]{0,128}");
  private static final Instant EARLIEST = Instant.parse("0001-01-01T00:00:00Z");
  private static final Instant LATEST = Instant.parse("9999-12-31T23:59:59.999999999Z");

  private Requests() {}

  /** Only a place needs {@code assets}. */
  static crossbook.v1.Command of(Command command, Assets assets) {
    if (!ORDER_ID.matcher(command.orderId()).matches()) {
      throw invalid(
          "orderId "
              + quoted(command.orderId())
              + " is not valid; use 1 to 40 letters, digits and /+:._-");
    }
    if (!ACCOUNT.matcher(command.account()).matches()) {
      throw invalid(
          "account "
              + quoted(command.account())
              + " is not valid; use 1 to 128 letters, digits and @:._-");
    }
    var request = crossbook.v1.Command.newBuilder();
    if (command instanceof Place place) {
      request.setPlace(place(place, assets.market(place.pair())));
    } else if (command instanceof Modify modify) {
      request.setModify(modify(modify));
    } else {
      request.setCancel(cancel((Cancel) command));
    }
    return request.build();
  }

  static crossbook.v1.Command withFirstSent(crossbook.v1.Command request, Instant firstSent) {
    Timestamp time = timestamp("firstSent", firstSent);
    return request.toBuilder().setPlace(request.getPlace().toBuilder().setFirstSent(time)).build();
  }

  private static PlaceOrderRequest.Builder place(Place place, Market market) {
    checkTerms(place);
    var request =
        PlaceOrderRequest.newBuilder()
            .setAccount(place.account())
            .setOrderId(place.orderId())
            .setBaseDenom(market.base().denom())
            .setQuoteDenom(market.quote().denom())
            .setSide(place.side())
            .setType(place.type())
            .setTimeInForce(place.timeInForce())
            .setSelfTrade(place.selfTrade())
            .setUnits(Units.UNITS_DISPLAY)
            .setPrice(optional("price", place.price()))
            .setQuantity(optional("quantity", place.quantity()))
            .setStopPrice(optional("stopPrice", place.stopPrice()))
            .setDisplayQuantity(optional("displayQuantity", place.displayQuantity()))
            .setQuoteQuantity(optional("quoteQuantity", place.quoteQuantity()));
    if (place.goodTilHeight() != null) {
      request.getGoodTilBuilder().setBlockHeight(place.goodTilHeight());
    }
    if (place.goodTilTime() != null) {
      request.getGoodTilBuilder().setBlockTime(timestamp("goodTilTime", place.goodTilTime()));
    }
    if (place.deadline() != null) {
      request.setDeadline(timestamp("deadline", place.deadline()));
    }
    if (place.firstSent() != null) {
      request.setFirstSent(timestamp("firstSent", place.firstSent()));
    }
    return request;
  }

  private static void checkTerms(Place place) {
    boolean market = place.type() == OrderType.ORDER_TYPE_MARKET;
    if ((place.quantity() == null) == (place.quoteQuantity() == null)) {
      throw invalid("an order needs a quantity or a quoteQuantity; give one of them");
    }
    if (place.quoteQuantity() != null && !market) {
      throw invalid("quoteQuantity needs a market order; ask for one");
    }
    if (place.price() == null && !market) {
      throw invalid("a limit order needs a price; give one, or ask for a market order");
    }
    // The API reads 0 as no height, and the order would then never expire.
    if (place.goodTilHeight() != null && place.goodTilHeight() < 1) {
      throw invalid("goodTilHeight is " + place.goodTilHeight() + "; it must be at least 1");
    }
    if (place.side() == Side.UNRECOGNIZED
        || place.type() == OrderType.UNRECOGNIZED
        || place.timeInForce() == TimeInForce.UNRECOGNIZED
        || place.selfTrade() == SelfTrade.UNRECOGNIZED) {
      throw invalid("UNRECOGNIZED cannot be sent; use one of the enum's other values");
    }
  }

  private static ModifyOrderRequest.Builder modify(Modify modify) {
    var request =
        ModifyOrderRequest.newBuilder()
            .setAccount(modify.account())
            .setOrderId(modify.orderId())
            .setUnits(Units.UNITS_DISPLAY)
            .setPrice(optional("price", modify.price()))
            .setQuantity(optional("quantity", modify.quantity()));
    return modify.deadline() == null
        ? request
        : request.setDeadline(timestamp("deadline", modify.deadline()));
  }

  private static CancelOrderRequest.Builder cancel(Cancel cancel) {
    var request =
        CancelOrderRequest.newBuilder().setAccount(cancel.account()).setOrderId(cancel.orderId());
    return cancel.deadline() == null
        ? request
        : request.setDeadline(timestamp("deadline", cancel.deadline()));
  }

  private static String optional(String field, BigDecimal value) {
    return value == null ? "" : Amounts.plain(field, value);
  }

  private static Timestamp timestamp(String field, Instant time) {
    if (time.isBefore(EARLIEST) || time.isAfter(LATEST)) {
      throw invalid(field + " " + time + " is out of range; use the years 1 to 9999");
    }
    return Timestamp.newBuilder()
        .setSeconds(time.getEpochSecond())
        .setNanos(time.getNano())
        .build();
  }
}
