"""Signs become conditions by being followed in time: live, or through a run's files."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field

from tangentd.conditions import Condition, format_time
from tangentd.monitoring.wording import Sign

log = logging.getLogger(__name__)

_SECOND_NS = 10**9
_BRIEF_NS = _SECOND_NS // 2  # one that is over sooner, as while sockets connect, is not logged
_LAPSE_NS = 3 * _SECOND_NS  # one that is back sooner has not ended
_RETELL_NS = 10 * _SECOND_NS  # the least time between two reports that it has spread


@dataclass
class _Episode:
    sign: Sign
    since_ns: int
    seen_ns: int
    logged_ns: int | None = None
    logged_channels: set[int] = field(default_factory=set)


class Timeline:
    """A service's present conditions. Each is logged when it begins, spreads and ends."""

    def __init__(self) -> None:
        self._episodes: dict[str, _Episode] = {}

    def update(self, signs: Iterable[Sign], now_ns: int) -> list[Condition]:
        """Take all that is seen now, with one sign of a kind."""
        present = {sign.kind: sign for sign in signs}
        for kind, episode in list(self._episodes.items()):
            if kind not in present and abs(now_ns - episode.seen_ns) > _LAPSE_NS:
                del self._episodes[kind]
                if episode.logged_ns is not None:
                    since = format_time(episode.since_ns)
                    log.warning("%s has ended; it began at %s: %s", kind, since, episode.sign.text)
        conditions = []
        for kind, sign in present.items():
            episode = self._episodes.setdefault(kind, _Episode(sign, since_ns=now_ns, seen_ns=now_ns))
            episode.sign = sign
            episode.seen_ns = now_ns
            _log_news(episode)
            conditions.append(sign.condition(episode.since_ns))
        return conditions


def _log_news(episode: _Episode) -> None:
    sign = episode.sign
    if episode.logged_ns is None:
        news = "has begun"
        due = episode.seen_ns - episode.since_ns > _BRIEF_NS
    else:
        news = "has spread"
        spread = not episode.logged_channels.issuperset(sign.channels)
        due = spread and episode.seen_ns - episode.logged_ns > _RETELL_NS
    if due:
        log.warning("%s %s: %s", sign.kind, news, sign.text)
        episode.logged_ns = episode.seen_ns
        episode.logged_channels.update(sign.channels)


class RunHistory:
    """All that was the matter at any time in a run. Its channels and times may come in any order."""

    def __init__(self) -> None:
        self._episodes: dict[object, _Episode] = {}

    def note(self, signs: Iterable[Sign], first_ns: int, last_ns: int) -> None:
        """Take signs that hold between two times. Those of a kind are joined, unless their words differ."""
        for sign in signs:
            measured = isinstance(sign.detail, float)
            key = sign.kind, None if measured else sign.detail
            episode = self._episodes.setdefault(key, _Episode(sign, since_ns=first_ns, seen_ns=last_ns))
            detail = max(episode.sign.detail, sign.detail, key=abs) if measured else sign.detail
            episode.sign = Sign(sign.kind, {*episode.sign.channels, *sign.channels}, detail)
            episode.since_ns = min(episode.since_ns, first_ns)
            episode.seen_ns = max(episode.seen_ns, last_ns)

    def conditions(self) -> list[Condition]:
        return [
            episode.sign.condition(episode.since_ns, episode.seen_ns) for episode in self._episodes.values()
        ]
