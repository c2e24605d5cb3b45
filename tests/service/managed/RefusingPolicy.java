import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses a setting if the topic's name holds SETTING_VALUE or SETTING_any, so a test chooses. */
public class RefusingPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        String name = request.topic();
        request.configs().forEach((setting, value) -> {
            if (name.contains(setting + "_" + value) || name.contains(setting + "_any")) {
                throw new PolicyViolationException("Not on this cluster");
            }
        });
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
