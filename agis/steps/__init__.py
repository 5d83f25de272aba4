"""The steps that iterate, as functions on objects in memory. The tasks load, call these and store; tests call them too.

The other steps are `DeliveryKind.ingest`, `select_primaries` and `SecondarySolver`. It may import `kinds` and what that
may.
"""
