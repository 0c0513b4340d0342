"""Where alerts go besides their Kafka topic: one module for each kind of receiver."""
