"""What app.py is made of: Faust's app, topic, agent and table, on top of our own Kafka layer.

Faust's transport and recovery cannot keep the promises. They commit offsets before the state is
durable, read aborted records, and acknowledge an event on which an agent raised. So they are off,
and these subclasses connect the rest of Faust to `service.kafka`.
"""
