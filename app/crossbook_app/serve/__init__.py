"""These modules assemble the services: one to a process on Kafka and Redis, or all in one."""
