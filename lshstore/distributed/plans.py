"""Keep the shards on one `dim` and, in a random family, on one set of hash functions.

An index made without a `sample` plans its tables from its first points. Here the first shard to do so plans for all:
the others take its settings. So they do when a shard's data outgrows the plan, and it makes a new one.
"""

import hashlib
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

from lshstore.common import registry
from lshstore.common.settings import Settings
from lshstore.distributed.router import Router
from lshstore.distributed.worker import Shard
from lshstore.engine.core import Engine, configure, sealed
from lshstore.engine.reindex import arrange
from lshstore.errors import InvalidInputError
from lshstore.storage.write_set import WriteSet


class Digest(NamedTuple):
    """Hashes of a shard's settings, by which shards are compared without sending those."""

    options: bytes  # what the user asked for, but for `dim`
    plan: bytes  # `dim`, and the hash functions
    shaped: bool  # it has a `dim`, or needs none
    final: bool  # it has planned from points, or never will
    seen: int  # `planned_from`, which is greatest in the newest plan


# Cached, since every write asks for one, and the settings can run to megabytes.
_digests: WeakKeyDictionary[Engine, Digest] = WeakKeyDictionary()


def _hashed(settings: Settings) -> bytes:
    return hashlib.sha256(sealed(settings)).digest()


def digest_for(engine: Engine) -> Digest:
    if engine not in _digests:
        settings = engine.settings
        options = replace(settings, dim=None, rungs=[], rotation=None, planned_from=0)
        plan = Settings("", settings.dim, rungs=settings.rungs)  # the adaptive family is fitted to each shard
        final = engine.has_shape and (settings.family_name == registry.ADAPTIVE or settings.planned_from > 0)
        _digests[engine] = Digest(_hashed(options), _hashed(plan), engine.has_shape, final, settings.planned_from)
    return _digests[engine]


def digest_of(shard: Shard) -> Digest:
    return shard.read(lambda _, engine: digest_for(engine))


def settings_of(shard: Shard) -> Settings:
    settings: Settings = shard.read(lambda _, engine: engine.settings)
    return settings


def _adopt(shard: Shard, settings: Settings) -> None:
    def change(writes: WriteSet, engine: Engine) -> None:
        own = engine.settings
        if own.dim not in (None, settings.dim):
            raise InvalidInputError(f"The points have {settings.dim} dimensions, but this index holds {own.dim}.")
        if not engine.has_shape or settings.rungs:
            planned = replace(own, dim=settings.dim, rungs=settings.rungs, planned_from=settings.planned_from)
            if _hashed(planned) != _hashed(own):
                arrange(writes, configure(writes, planned), keep_hashes=True)

    shard.write(change)


def give_dim(router: Router, settings: Settings) -> None:
    """Shard 0 first, so that of two first writes that disagree, one changes nothing."""
    router.ask(_adopt, {0: (settings,)}, slow=True)
    router.ask_all(_adopt, settings, slow=True)


def agree(router: Router, advice: str) -> list[Digest]:
    """Give every shard the newest plan that was made from points. A shard rebuilt with other options keeps its own."""
    digests: dict[int, Digest] = router.ask(digest_of, router.everyone(), advice=advice)
    leader = max(digests, key=lambda number: (digests[number].final, digests[number].shaped, digests[number].seen))
    lead = digests[leader]
    if behind := [number for number, digest in digests.items() if digest.options == lead.options and digest != lead]:
        settings = router.ask(settings_of, {leader: ()}, advice=advice)[leader]
        router.ask(_adopt, dict.fromkeys(behind, (settings,)), slow=True, advice=advice)
    return [lead if number in behind else digest for number, digest in digests.items()]
