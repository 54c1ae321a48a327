"""The adaptive family: an inverted file (IVF) whose buckets are the cells of learned centroids.

A query is rotated (rotation.py), finds its nearest cells (router.py), estimates the distances of their entries from
1-bit codes (rabitq.py), reranks those that could be among the best (candidates.py), and stops by a rule (stopping.py)
whose threshold is calibrated on the stored points (calibration.py, effort.py).
"""
