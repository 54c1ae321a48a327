"""The libraries that lshstore is measured against. Each is imported only when it is used."""
