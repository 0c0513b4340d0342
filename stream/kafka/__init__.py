"""The door to Kafka: clients, topics, and every use of aiokafka's private parts."""
