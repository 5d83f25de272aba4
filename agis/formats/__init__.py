"""Files in and out: tables, deliveries, shards and archive columns."""
