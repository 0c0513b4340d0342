"""What the service answers. Its JSON, its pages, its OpenAPI and the commands use these types.

A field that is `UNSET` is left out of the JSON. Give a new field a default, which stands in when a
command asks an older service. The modules that commands import must not load numba.
"""
