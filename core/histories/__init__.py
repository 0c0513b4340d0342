"""From events to labelled histories: grouping, the table, segments, targets and outcomes."""
