"""A worker among the others: joining a service, heartbeats, the lease, and watching the cluster."""
