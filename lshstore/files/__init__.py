"""Readers and writers of users' files. `feed.Feed` is the way in, and `export.write` the way out."""
