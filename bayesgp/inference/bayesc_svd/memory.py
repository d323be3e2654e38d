"""The memory that `svd` needs, before it starts."""

from bayesgp.data.dataset import Dataset
from bayesgp.inference.bayesc_svd.batches import BATCH_MARKERS
from bayesgp.inference.bayesc_svd.settings import SEGMENT_MARKERS, Settings, segment_spans
from bayesgp.inference.bayesc_svd.trait import Method
from bayesgp.linalg.markers import blocks
from bayesgp.runtime.memory import require_memory

# A marker has about this many numbers for each trait, and for each training set.
_PER_MARKER = 10


def admit(data: Dataset, method: Method, estimating: bool, settings: Settings, size: int) -> None:
    memory, advice = needed(data, method, estimating, settings, size)
    records, markers = data.observed.sum(axis=0).max(), data.require_genotypes("svd").markers
    require_memory(memory, f"svd on {records:,} records and {len(markers):,} markers", advice)


def needed(
    data: Dataset, method: Method, estimating: bool, settings: Settings, size: int
) -> tuple[float, str]:
    """The largest step beside a Gram matrix over `size` individuals, and how to need less."""
    table = data.require_genotypes("svd").markers
    width, records = settings.dtype.itemsize, int(data.observed.sum(axis=0).max())
    sets = 1 if method.pi else 1 + method.folds
    longest, batch = 0, next(blocks((len(data.ids), len(table)))).stop
    if settings.truncated:
        longest = max(span.stop - span.start for span in segment_spans(table, settings.segments))
        batch = min(max(BATCH_MARKERS, longest), len(table))
    side = min(longest, len(data.ids))
    streaming = 2 * width * max(len(data.ids), records) * batch

    segments = 40 * side**2 + width * longest * side
    reml = 8 * (size**2 + 2.5 * records**2) if estimating else 0
    fitting = records**2 * (width * min(sets, 2.5) + method.paper * (40 + width * sets))
    by_marker = 8 * len(table) * (_PER_MARKER * len(data.traits) + sets * _PER_MARKER * (sets > 1))
    advice = "The kernel gibbs needs no matrix of records x records."
    if segments > max(reml, fitting):
        advice = f"Use shorter segments, such as segments={SEGMENT_MARKERS}."
    return width * size**2 + by_marker + max(reml, streaming + max(segments, fitting)), advice
