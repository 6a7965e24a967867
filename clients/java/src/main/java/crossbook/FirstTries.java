package crossbook;

import java.time.Instant;
import java.util.LinkedHashMap;
import java.util.Map;

/**
 * Remembers when the newest orders with an unknown outcome were first sent. A caller's repeat of
 * one then carries that time even if the caller leaves it out, and so cannot trade twice.
 */
final class FirstTries {
  private static final int MOST_REMEMBERED = 100_000;

  private record Key(String account, String orderId) {}

  private final Map<Key, Instant> times = new LinkedHashMap<>();

  synchronized void remember(Place place, Instant firstSent) {
    times.putIfAbsent(new Key(place.account(), place.orderId()), firstSent);
    if (times.size() > MOST_REMEMBERED) {
      times.remove(times.keySet().iterator().next());
    }
  }

  /** Returns the place's own time, or else the remembered one, or else null. */
  synchronized Instant find(Place place) {
    return place.firstSent() != null
        ? place.firstSent()
        : times.get(new Key(place.account(), place.orderId()));
  }
}
