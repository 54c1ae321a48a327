"""The transportation problem, by successive shortest paths: the cheapest way to carry supplies to demands."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inner


@inner
def least_cost(costs: Array, supply: Array, demand: Array, bound: float) -> float:
    """Exact, except that past `bound` it may be any larger number. It uses up `supply` and `demand`.

    `costs` has a row for each source and a column for each sink. Each source and sink has a *price*, and no cost is
    less than its two prices together. So the amounts times their prices are a lower bound, which rises to the answer.
    """
    sources, sinks = costs.shape
    source_prices, sink_prices, least = np.empty(sources), np.empty(sinks), 0.0
    for j in range(sinks):
        sink_prices[j] = np.inf
    for i in range(sources):
        for j in range(sinks):
            sink_prices[j] = min(sink_prices[j], costs[i, j])
    for i in range(sources):
        price = np.inf
        for j in range(sinks):
            price = min(price, costs[i, j] - sink_prices[j])
        source_prices[i], least = price, least + price * supply[i]
    for j in range(sinks):
        least += sink_prices[j] * demand[j]
    if least > bound:
        return least

    flows, unfilled = np.zeros((sinks, sources)), sinks
    # Dijkstra's search from one source, over costs less prices. A path goes from a source to any sink, and from a
    # sink back to a source that already supplies it. `before` is each one's predecessor, and -1 until it is reached.
    to_sink, to_source, queue = np.empty(sinks), np.empty(sources), np.empty(sources, np.int64)
    before_sink, before_source = np.empty(sinks, np.int64), np.empty(sources, np.int64)
    passed = np.empty(sinks, np.int64)
    for start in range(sources):
        while supply[start] > 0 and unfilled:  # rounding may leave a trace of supply with nowhere to go
            for j in range(sinks):
                to_sink[j], passed[j] = np.inf, 0
            for i in range(start):
                before_source[i] = -1
            queue[0], to_source[start], reached, expanded = start, 0.0, 1, 0
            while True:
                for i in queue[expanded:reached]:
                    for j in range(sinks):
                        length = to_source[i] - source_prices[i] + costs[i, j] - sink_prices[j]
                        if (length < to_sink[j]) & (passed[j] == 0):
                            to_sink[j], before_sink[j] = length, i
                end, nearest, expanded = 0, np.inf, reached
                for j in range(sinks):
                    if (to_sink[j] < nearest) & (passed[j] == 0):
                        end, nearest = j, to_sink[j]
                if demand[end] > 0:
                    break
                passed[end] = 1
                for i in range(start):
                    if flows[end, i] > 0 and before_source[i] < 0:
                        queue[reached], to_source[i], before_source[i] = i, nearest, end
                        reached += 1

            least += nearest * supply[start]
            if least > bound:
                return float(least)
            for i in queue[:reached]:
                source_prices[i] += nearest - to_source[i]
            for j in range(sinks):
                sink_prices[j] -= nearest - to_sink[j] if passed[j] else 0.0

            amount, i = min(supply[start], demand[end]), before_sink[end]
            while i != start:
                amount, i = min(amount, flows[before_source[i], i]), before_sink[before_source[i]]
            supply[start] -= amount
            demand[end] -= amount
            unfilled -= demand[end] == 0
            flows[end, before_sink[end]] += amount
            i = before_sink[end]
            while i != start:
                j = before_source[i]
                flows[j, i] -= amount
                i = before_sink[j]
                flows[j, i] += amount
    total = 0.0
    for j in range(sinks):
        for i in range(sources):
            total += flows[j, i] * costs[i, j]
    return total
