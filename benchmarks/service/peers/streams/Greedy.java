import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonGenerator;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.ByteArrayOutputStream;
import java.io.File;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * Greedy on Kafka Streams, with exactly-once, at its best: it streams its JSON, reads spend from
 * memory, and only writes to a cached store. Arguments: BROKER PREFIX GRAPH_FILE MODE.
 */
public class Greedy implements Processor<byte[], byte[], String, byte[]> {
    private record Edge(int advertiser, String name, double weight, long capacity) {}

    private static final Edge[] NO_EDGES = {};
    private static final Map<String, Edge[]> EDGES = new HashMap<>(); // by type, best first
    private static final Map<String, Integer> ADVERTISERS = new HashMap<>();
    private static final JsonFactory JSON = new JsonFactory();

    private final ByteArrayOutputStream buffer = new ByteArrayOutputStream();
    private ProcessorContext<String, byte[]> context;
    private KeyValueStore<String, Long> store;
    private JsonGenerator out;
    private long[] spent;
    private long period = -1;
    private long position;

    public static void main(String[] arguments) throws IOException {
        String prefix = arguments[1];
        boolean isLatency = arguments[3].equals("latency");
        readGraph(new File(arguments[2]));

        Properties settings = new Properties();
        settings.put("bootstrap.servers", arguments[0]);
        settings.put("application.id", prefix + "streams");
        settings.put("state.dir", arguments[2] + "-" + prefix + "state");
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("replication.factor", 1);
        settings.put("commit.interval.ms", isLatency ? 20 : 1000);
        settings.put("poll.ms", isLatency ? 5 : 100);
        settings.put("producer.linger.ms", isLatency ? 2 : 100);
        settings.put("producer.batch.size", isLatency ? 64 << 10 : 512 << 10);
        settings.put("producer.retry.backoff.ms", 5);
        settings.put("consumer.max.poll.records", 10_000);
        settings.put("buffered.records.per.partition", 20_000);

        var bytes = Serdes.ByteArray();
        var spend = Stores.keyValueStoreBuilder(
            Stores.inMemoryKeyValueStore("spend"), Serdes.String(), Serdes.Long());
        Topology topology = new Topology()
            .addSource("in", bytes.deserializer(), bytes.deserializer(), prefix + "impressions")
            .addProcessor("greedy", Greedy::new, "in")
            .addStateStore(spend.withCachingEnabled(), "greedy")
            .addSink("out", prefix + "matches", Serdes.String().serializer(), bytes.serializer(),
                "greedy");
        new KafkaStreams(topology, settings).start();
    }

    private static void readGraph(File file) throws IOException {
        for (var type : new ObjectMapper().readTree(file).properties()) {
            List<Edge> edges = new ArrayList<>();
            for (JsonNode edge : type.getValue()) {
                String name = edge.get(0).asText().intern();
                int index = ADVERTISERS.computeIfAbsent(name, unused -> ADVERTISERS.size());
                edges.add(new Edge(index, name, edge.get(1).asDouble(), edge.get(2).asLong()));
            }
            EDGES.put(type.getKey(), edges.toArray(NO_EDGES));
        }
    }

    @Override
    public void init(ProcessorContext<String, byte[]> given) {
        context = given;
        store = given.getStateStore("spend");
        try {
            out = JSON.createGenerator(buffer).setRootValueSeparator(null);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    @Override
    public void process(Record<byte[], byte[]> record) {
        try (JsonParser in = JSON.createParser(record.value())) {
            String id = null, market = null, type = null;
            long ownPeriod = 0;
            in.nextToken();
            for (String field; (field = in.nextFieldName()) != null; ) {
                switch (field) {
                    case "id" -> id = in.nextTextValue();
                    case "market" -> market = in.nextTextValue();
                    case "type" -> type = in.nextTextValue();
                    case "period" -> ownPeriod = in.nextLongValue(0);
                    default -> in.nextToken();
                }
            }
            Edge edge = decide(type, ownPeriod);
            context.forward(new Record<>(id, describe(id, market, type, edge), record.timestamp()));
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    private Edge decide(String type, long ownPeriod) {
        if (ownPeriod != period) {
            period = ownPeriod;
            position = 0;
            spent = new long[ADVERTISERS.size()];
            store.put("period", period);
        }
        store.put("position", ++position);
        for (Edge edge : EDGES.getOrDefault(type, NO_EDGES)) {
            if (spent[edge.advertiser] < edge.capacity) {
                store.put(edge.name, period << 32 | ++spent[edge.advertiser]);
                return edge;
            }
        }
        return null;
    }

    private byte[] describe(String id, String market, String type, Edge edge) throws IOException {
        buffer.reset();
        out.writeStartObject();
        out.writeStringField("id", id);
        out.writeStringField("market", market);
        out.writeStringField("type", type);
        out.writeNumberField("period", period);
        out.writeNumberField("position", position - 1);
        out.writeStringField("status", edge == null ? "unmatched" : "matched");
        out.writeStringField("advertiser", edge == null ? null : edge.name);
        out.writeNumberField("value", edge == null ? 0.0 : edge.weight);
        out.writeStringField("plan", "000000000000");
        out.writeStringField("reason", edge == null ? "no_capacity" : null);
        out.writeEndObject();
        out.flush();
        return buffer.toByteArray();
    }
}
