"""The SQLite store. Every change to a list is one transaction here."""

from dnsbl_server.store.database import Reader, Store, StoreError, Transaction, open_store

__all__ = ["Reader", "Store", "StoreError", "Transaction", "open_store"]
