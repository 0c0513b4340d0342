"""The QARMA miner: choosing levels, the search, and running it on threads, processes or Dask."""
