import java.util.Base64;
import java.util.Set;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import javax.security.auth.callback.Callback;
import javax.security.auth.callback.UnsupportedCallbackException;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;
import org.apache.kafka.common.security.oauthbearer.internals.unsecured.OAuthBearerUnsecuredValidatorCallbackHandler;

/** Kafka's own validator of unsigned JWTs. It also admits a token in MSK's form, as its key id. */
public class TokenValidator extends OAuthBearerUnsecuredValidatorCallbackHandler {
    private static final Pattern SIGNED_URL =
        Pattern.compile("Action=kafka-cluster%3AConnect.*X-Amz-Credential=(\\w+)");

    private record Admitted(String value, String principalName, long lifetimeMs, Long startTimeMs,
        Set<String> scope) implements OAuthBearerToken {}

    @Override
    public void handle(Callback[] callbacks) throws UnsupportedCallbackException {
        if (callbacks[0] instanceof OAuthBearerValidatorCallback asked
            && !asked.tokenValue().contains(".")) {
            String token = asked.tokenValue();
            Matcher url = SIGNED_URL.matcher(new String(Base64.getUrlDecoder().decode(token)));
            if (url.find()) {
                long now = System.currentTimeMillis();
                asked.token(new Admitted(token, url.group(1), now + 900_000, now, Set.of()));
                return;
            }
        }
        super.handle(callbacks);
    }
}
