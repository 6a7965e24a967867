package crossbook;

import java.time.Instant;

/**
 * A command may or may not have taken effect. To find out, send it again under {@link #orderId},
 * and a {@link Place} with {@link #firstSent} too. The client that gave this error adds that time
 * by itself, but another one cannot know it.
 */
public sealed class OutcomeUnknownException extends CrossbookException permits ForgottenException {
  private static final long serialVersionUID = 1;

  private final String orderId;
  private final Instant firstSent;

  OutcomeUnknownException(String cause, String orderId, Instant firstSent) {
    super(cause + "; the outcome for order " + orderId + " is unknown");
    this.orderId = orderId;
    this.firstSent = firstSent;
  }

  public String orderId() {
    return orderId;
  }

  /**
   * A time on the exchange's clock that is no later than the first try. Null if the command is not
   * a {@link Place}, or the exchange tells no time.
   */
  public Instant firstSent() {
    return firstSent;
  }
}
