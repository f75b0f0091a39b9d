"""NATS JetStream: the connection, the streams, fenced writes, reading, questions between services, and permissions.

Here a stored message is bytes on a subject. What it means is for `log` (one station's events) and `fleet` (what all
stations share). Start at `connection`. Of the runtime, this imports only `clock`, `observe` and `urls`.
"""
