"""The machinery: places, stores, leases, the memory plan, scheduling and progress."""
