"""Reading and verifying LMDB's pages, without calling LMDB."""
