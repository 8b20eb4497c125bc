"""Finding lines by what people type, and by what goes with what."""

import difflib
import functools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from tangentd.errors import TangentdError
from tangentd.spectra.lines import LINES, MAX_ENERGY_EV, Line

_LOWEST_BARE_EV = 50.0  # in a list, a smaller number with no unit was surely meant as keV
_LONGEST_NAME_WORDS = 4
_ROUNDING = 1e-3  # "6.4 keV" is this near to Fe K-alpha
_SPELLINGS = {"α": "alpha", "β": "beta", "ℓ": "l"}
_UNITS = {"": 1.0, "ev": 1.0, "kev": 1e3}
_ENERGY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf)\s*(k?ev)?", re.IGNORECASE)
_FAMILY = re.compile(r"([A-Z][a-z]?)(K|L|Ly|He)(Alpha|Beta)([0-9]*)")
_SOURCES = (  # the lines that one radioactive source gives together
    ("Gd153_97", "Gd153_103", "Gd153_70", "EuKAlpha", "EuKBeta"),
    ("Co57_122", "Co57_136", "Co57_14"),
    ("Am241_60", "Am241_26"),
    ("Ho166m_81", "Ho166m_184", "ErKAlpha"),
)
_IUPAC = {"KAlpha": "kl3", "KBeta": "km3", "LAlpha": "l3m5", "LBeta1": "l2m4"}


@functools.lru_cache(1024)
def _key(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).lower()
    return "".join(_SPELLINGS.get(char, char) for char in text if char.isalnum() or char == ".")


def _aliases(name: str) -> Iterator[str]:
    """Ka for KAlpha; and a complex goes by its strongest part, as Ka1 or Kb13."""
    if match := _FAMILY.fullmatch(name):
        element, shell, greek, number = match.groups()
        numbers = {"": ("", "1", "12" if greek == "Alpha" else "13"), "1": ("1", "")}.get(number, (number,))
        yield from (_key(element + shell + letter + n) for letter in (greek, greek[0]) for n in numbers)
        yield _key(element + _IUPAC.get(shell + greek + number, shell + greek + number))


class Catalogue:
    """The built-in lines, and `extra` ones, which replace any of the same name."""

    def __init__(self, extra: Iterable[Line] = ()) -> None:
        self.extra = tuple(extra)
        named = {_key(line.name): line for line in LINES.values()}
        usual = {alias: key for key, line in named.items() for alias in _aliases(line.name)}
        named |= {usual.get(_key(line.name), _key(line.name)): line for line in self.extra}
        self.lines = sorted(named.values(), key=lambda line: line.energy)
        aliases = {alias: line for line in self.lines for alias in _aliases(line.name)}
        self._by_key = {alias: named[key] for alias, key in usual.items()} | aliases | named

    def parse(self, text: str | float | Line) -> Line:
        """A line from its name, or from an energy in eV or keV."""
        if isinstance(text, Line):
            return text
        text = unicodedata.normalize("NFKC", str(text)).strip()
        if match := _ENERGY.fullmatch(text):
            energy = round(float(match[1]) * _UNITS[(match[2] or "").lower()], 9)
            if not (math.isfinite(energy) and 0 < energy < MAX_ENERGY_EV):
                raise TangentdError(f"{text} is not an energy above 0 and below {MAX_ENERGY_EV:g} eV")
            return Line(f"{energy:.10g} eV", energy)
        if _key(text) not in self._by_key:
            raise TangentdError(
                f"unknown line {text[:60]!r}{self._respelling(_key(text))}. "
                "'tangentd lines' lists the names; give any other as its energy in eV, or with --line-file"
            )
        return self._by_key[_key(text)]

    def _respelling(self, key: str) -> str:
        """Only a slip in the Greek letter's name: any other change could make it another line."""
        for line in self.lines:
            if match := _FAMILY.fullmatch(line.name):
                element, shell, greek, number = match.groups()
                typed = re.fullmatch(f"{element}{shell}({greek[0]}[a-z]+){number or '1?'}".lower(), key)
                if typed and difflib.get_close_matches(typed[1], [greek.lower()], cutoff=0.6):
                    return f" (did you mean {line.name}?)"
        return ""

    def parse_list(self, lines: Iterable[str | float | Line] | str) -> tuple[Line, ...]:
        """Lines in order of energy. In text, commas, semicolons or spaces part them."""
        found: list[Line] = []
        for item in [lines] if isinstance(lines, str) else lines:
            if isinstance(item, Line):
                found.append(item)
                continue
            for phrase in re.split(r"[,;\n]", unicodedata.normalize("NFKC", str(item))):
                found += self._parse_words(phrase.split())
        return tuple(sorted(set(found), key=lambda line: (line.energy, line.name)))

    def _parse_words(self, words: list[str]) -> Iterator[Line]:
        while words:
            phrases = (" ".join(words[:count]) for count in range(_LONGEST_NAME_WORDS, 0, -1))
            known = (
                phrase for phrase in phrases if _key(phrase) in self._by_key or _ENERGY.fullmatch(phrase)
            )
            phrase = next(known, " ".join(words))
            line = self.parse(phrase)
            if not line.components and line.energy < _LOWEST_BARE_EV and not phrase.lower().endswith("ev"):
                raise TangentdError(
                    f"{phrase} eV is too low for an x ray: write {phrase}keV, or {phrase}eV if you mean it. "
                    "Commas part lines, so write decimals with a point"
                )
            yield line
            words = words[len(phrase.split()) :]

    def search(self, word: str) -> list[Line]:
        """The line of that name, those near that energy, an element's, or else all that hold the word."""
        key = _key(word)
        if key in self._by_key:
            return [self._by_key[key]]
        if _ENERGY.fullmatch(word.strip()):
            return [line for line in self.lines if abs(line.energy / self.parse(word).energy - 1) < 0.02]
        element = [line for line in self.lines if re.match(f"{re.escape(key.title())}[A-Z0-9]", line.name)]
        return element or [
            line
            for line in self.lines
            if key == line.kind
            or any(key in spelling for spelling in (_key(line.name), *_aliases(line.name)))
        ]

    def lookalike(self, line: Line) -> Line | None:
        """The fluorescence line that a bare energy may stand for. A K-alpha's may have been rounded."""
        near = [
            other
            for other in (() if line.components else self.lines)
            if abs(other.energy - line.energy) < max(1, _ROUNDING * line.energy * ("KAlpha" in other.name))
            and other.has_width
        ]
        return min(near, key=lambda o: abs(o.energy - line.energy), default=None)

    def source_mates(self, lines: Sequence[Line]) -> list[Line]:
        """Lines that are not among `lines`, but share a radioactive source with a gamma ray there."""

        def among(line: Line) -> bool:
            return any(
                abs(other.energy / part - 1) < _ROUNDING for other in lines for part, _, _ in line.parts
            )

        sources = [[self.parse(name) for name in names] for names in _SOURCES]
        return [
            line
            for source in sources
            if any(among(line) and not line.has_width for line in source)
            for line in source
            if not among(line)
        ]

    def beta_of(self, line: Line) -> Line | None:
        """The K-beta that comes with a K-alpha."""
        return self._by_key.get(_key(line.name[:-5] + "Beta")) if line.name.endswith("KAlpha") else None


BUILT_IN = Catalogue()
parse_line = BUILT_IN.parse
