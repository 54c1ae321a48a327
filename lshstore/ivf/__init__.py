"""The adaptive family: a bucket is the cell of a learned centre, and an entry carries a sketch of its point.

Nothing here touches storage. engine/adaptive keeps the cells in the tables, and searches them.
"""
