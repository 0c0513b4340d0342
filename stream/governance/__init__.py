"""Takes a team's decisions, keeps them in Kafka, and shows what follows from them."""
