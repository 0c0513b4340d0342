"""From records and tables to events: values, times, the roles of fields, and mapping."""
