"""The door to Kafka: clients, topics, message formats and the embedded broker.

Every use of a private part of aiokafka or Faust belongs here too, in `aiokafka_internals` or
`faust_internals`.
"""
