"""How Kafka and its JVM are tuned for many small transactions on a small machine."""

JVM_OPTIONS = (
    "-Xms256m",
    "-Xmx1g",
    "-XX:+UseSerialGC",
    # The optimising compiler costs more CPU in a run of minutes than it ever gives back.
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-XX:+ExitOnOutOfMemoryError",
    "-Djava.awt.headless=true",
    "-Djava.net.preferIPv4Stack=true",
    "--enable-native-access=ALL-UNNAMED",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSS",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",  # it logs READY_LINE
)
READY_LINE = "Kafka Server started"


def tuning(nodes: int) -> dict[str, object]:
    replicas = min(nodes, 3)
    in_sync = replicas // 2 + 1
    return {
        "default.replication.factor": replicas,
        "min.insync.replicas": in_sync,
        "offsets.topic.replication.factor": replicas,
        "offsets.topic.num.partitions": replicas,
        "transaction.state.log.replication.factor": replicas,
        "transaction.state.log.min.isr": in_sync,
        "transaction.state.log.num.partitions": replicas,
        "share.coordinator.state.topic.replication.factor": replicas,
        "share.coordinator.state.topic.min.isr": in_sync,
        # A producer may start before the worker has made the topics.
        "auto.create.topics.enable": "true",
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        "group.coordinator.append.linger.ms": 0,
        "group.coordinator.threads": 1,
        # A dead producer's open transaction blocks every read_committed consumer.
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
        # Starting takes several heartbeats, and a restart after a kill waits out the session.
        "broker.heartbeat.interval.ms": 250,
        "broker.session.timeout.ms": 4000,
        "num.network.threads": 2,
        "num.io.threads": 4,
        "background.threads": 2,
        "log.cleaner.dedupe.buffer.size": 16 * 2**20,
    }
