"""Tools that know nothing of events or rules: arrays, kernels, formats, processes and options."""
