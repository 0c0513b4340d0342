"""The miner: every non-dominated quantitative association rule."""
