"""Events, histories, the miner, rules and firing."""
