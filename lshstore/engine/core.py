"""An index's settings, with the metric and the access method (the kind of index) that they call for."""

from dataclasses import fields
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from lshstore.common import registry
from lshstore.common.lazy import once
from lshstore.common.settings import Settings
from lshstore.errors import CorruptIndexError
from lshstore.storage import layout
from lshstore.storage.write_set import Reader, WriteSet

if TYPE_CHECKING:
    from lshstore.flat.index import FlatIndex
    from lshstore.metrics.base import Metric

_engines: WeakValueDictionary[int, "Engine"] = WeakValueDictionary()


class Engine:
    """It never changes: new settings get a new one. Its parts load when first used, since they need the compiler."""

    def __init__(self, settings: Settings, stamp: int) -> None:
        self.settings, self.stamp = settings, stamp
        _engines[stamp] = self

    @once
    def metric(self) -> "Metric":
        metric: Metric = registry.metric_class(self.settings.metric)(self.settings)
        return metric

    @once
    def method(self) -> "FlatIndex":
        if self.settings.rotation:
            from lshstore.ivf.index import IvfIndex

            return IvfIndex(self.settings, self.metric)
        if self.settings.rungs:
            from lshstore.lsh.index import LshIndex

            return LshIndex(self.settings, self.metric)
        from lshstore.flat.index import FlatIndex

        return FlatIndex(self.settings, self.metric)

    @once
    def has_shape(self) -> bool:
        """False while `dim` waits for the first point."""
        return self.settings.dim is not None or not self.metric.has_dim


def sealed(settings: Settings) -> bytes:
    return layout.seal({field.name: getattr(settings, field.name) for field in fields(settings)})


def stored_settings(reader: Reader) -> Settings:
    try:
        return Settings(**layout.unseal(reader.sealed_settings(), "its settings"))
    except TypeError:
        raise CorruptIndexError("The index is damaged: the record of its settings has the wrong shape.") from None


def engine_of(reader: Reader) -> Engine:
    stamp = reader.state.settings_stamp
    return _engines.get(stamp) or Engine(stored_settings(reader), stamp)


def configure(writes: WriteSet, settings: Settings) -> Engine:
    """Store new settings."""
    engine = Engine(settings, layout.new_stamp())
    writes.settings, writes.state.settings_stamp = sealed(settings), engine.stamp
    writes.state.width = engine.metric.width
    return engine
