"""`lshstore build` of a hundred million points, beside one of ten million. It needs 45 GB of disk."""

from tools.bench.copies import Copies
from tools.bench.options import Options
from tools.bench.report import Report, Target
from tools.bench.suites import scale

QUERIES = 200


def run(options: Options, report: Report) -> None:
    sift, source, path = scale.warmed_up(options)
    report.remark(scale.SYNTHETIC)
    costs = []
    for size in (10 * len(sift.base), 100 * len(sift.base)):
        (points := Copies(sift, size)).save(source)
        costs.append(scale.built(report, path, source, size))
    source.unlink()
    small, large = costs
    title, peer = f"{size:,} points: `lshstore build`", f"ours at {small.points:,}"
    report.compare(f"{title}, s", [large.seconds], peer, [small.seconds], Target(most=15))
    report.compare(f"{title}, s of CPU", [large.cpu_seconds], peer, [small.cpu_seconds], Target(most=15))
    scale.queries(options, report, path, points.with_truth(QUERIES))
