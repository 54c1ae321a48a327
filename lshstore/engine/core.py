"""An index's settings, with the metric and the scheme that they call for."""

import secrets
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from lshstore.common import registry
from lshstore.common.settings import Settings
from lshstore.errors import CorruptIndexError
from lshstore.storage import layout
from lshstore.storage.write_set import Draft, Reader

if TYPE_CHECKING:
    from lshstore.flat.index import Scheme
    from lshstore.metrics.base import Metric

_engines: WeakValueDictionary[int, "Engine"] = WeakValueDictionary()


def new_stamp() -> int:
    return secrets.randbits(62) + 1


class Engine:
    """It never changes: new settings get a new one. Its parts load when first used, since they need the compiler."""

    def __init__(self, settings: Settings, stamp: int) -> None:
        self.settings, self.stamp = settings, stamp
        _engines[stamp] = self

    @cached_property
    def metric(self) -> "Metric":
        metric: Metric = registry.metric_class(self.settings.metric)(self.settings)
        return metric

    @cached_property
    def scheme(self) -> "Scheme":
        if self.settings.rotation:
            from lshstore.ivf.index import Adaptive

            return Adaptive(self.settings, self.metric)
        if self.settings.rungs:
            from lshstore.lsh.index import Hashed

            return Hashed(self.settings, self.metric)
        from lshstore.flat.index import Scheme

        return Scheme(self.settings, self.metric)

    @cached_property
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


def configure(draft: Draft, settings: Settings) -> Engine:
    """Store new settings."""
    engine = Engine(settings, new_stamp())
    draft.settings, draft.state.settings_stamp = sealed(settings), engine.stamp
    draft.state.width = engine.metric.width
    return engine
