import math

SIGMAS = 4


def tolerance(p, trials):
    """How far a share of this many trials may stray from its probability, with one trial to spare at the ends."""
    return SIGMAS * math.sqrt(max(p * (1 - p), 0) / trials) + 1 / trials
