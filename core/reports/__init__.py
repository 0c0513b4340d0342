"""Results in words, tables, charts and HTML, for the commands, notebooks and the service's page."""
