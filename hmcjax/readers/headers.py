"""What a column's heading says: its words and its unit."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass


def _spellings(sizes: dict[str, float]) -> dict[str, float]:
    return {word: size for words, size in sizes.items() for word in words.split()}


MICROSECONDS = _spellings(
    {
        "s sec secs second seconds": 1e6,
        "ms msec millisec millisecond milliseconds": 1e3,
        "us usec mus micros microsec microsecond microseconds": 1.0,
        "ns nsec nanosec nanosecond nanoseconds": 1e-3,
        "ps psec picosecond picoseconds": 1e-6,
    }
)
KILOHERTZ = {"hz": 1e-3, "khz": 1.0, "mhz": 1e3, "ghz": 1e6}
GAUSS = _spellings({"g gs gauss oe": 1.0, "mt millitesla": 10.0, "t tesla": 1e4})
ANGSTROMS = _spellings({"a aa ang angstrom angstroms": 1.0, "nm": 10.0, "pm": 0.01})
UNITS = {*MICROSECONDS, *KILOHERTZ, *GAUSS, *ANGSTROMS}

TIME_WORDS = {"tau", "taus", "time", "times", "t", "delay", "delays", "spacing"}
SIGNAL_WORDS = {
    "signal",
    "signals",
    "sig",
    "contrast",
    "coherence",
    "px",
    "probability",
    "population",
}
COUNT_WORDS = {"count", "counts", "cts", "photons"}
ERROR_WORDS = {
    *("noise", "err", "errs", "error", "errors", "yerr", "dy", "unc", "uncertainty"),
    *("sigma", "std", "stdev", "stddev", "stderr", "sd", "sem", "ste", "deviation"),
}
FREQUENCY_WORDS = {"frequency", "freq", "detuning"}
FAMILIAR = {
    *(TIME_WORDS | SIGNAL_WORDS | COUNT_WORDS | ERROR_WORDS | FREQUENCY_WORDS),
    *("par", "perp", "apar", "aperp", "parallel", "azz", "zz"),
}

_SYMBOLS = {
    # UTF-8 that was once opened as Windows-1252 comes first.
    **{"Âμ": "u", "μ": "u", "Μ": "u", "\\mu": "u", "τ": " tau ", "Τ": " tau ", "σ": " sigma "},
    # µ in the Chinese, Japanese and Korean code pages, and where an export has lost it.
    **dict.fromkeys(("¦Ìs", "ƒÊs", "¥ìs", "\ufffds", "?s"), "us"),
    **{"∥": " par ", "‖": " par ", "||": " par ", "⊥": " perp ", "⟂": " perp ", "±": " err "},
    **{"Å": "A", "å": "a", "ö": "o", "$": ""},
}
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_OVER_TWO_PI = re.compile(r"/\s*(?:2\s*(?:π|\\?pi)|\(2\s*(?:π|\\?pi)\))", re.IGNORECASE)
_JOINED_UNIT = re.compile(r"\b(tau|time|delay)([mnpu]s)\b", re.IGNORECASE)
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)|(?<=\d)(?=\D)")


def plain(text: str) -> str:
    """`text` with the many ways to write µ, τ, ∥ and ⊥ spelt out in ASCII."""
    text = unicodedata.normalize("NFKC", text)
    for symbol, word in _SYMBOLS.items():
        text = text.replace(symbol, word)
    return text


def unit_word(text: str) -> str:
    return re.sub(r"^in\s+|[\s{}.]", "", plain(text).strip().lower())


@dataclass(frozen=True)
class Header:
    """A heading as written, its lower-case `words`, and whatever stood in `brackets`."""

    text: str
    words: tuple[str, ...]
    brackets: tuple[str, ...]

    @classmethod
    def of(cls, text: str) -> "Header":
        # A∥/2π is how papers write an ordinary frequency.
        spelt = _JOINED_UNIT.sub(r"\1 \2", _OVER_TWO_PI.sub(" ", plain(text[:200])))
        words: list[str] = []
        for token in re.findall(r"[^\W_]+", _BRACKETED.sub(" ", spelt)):
            words += [token] if token.lower() in UNITS else _CAMEL_CASE.split(token)
        brackets = filter(None, map(unit_word, _BRACKETED.findall(spelt)))
        return cls(text.strip(), tuple(word.lower() for word in words), tuple(brackets))

    def unit(self, units: Mapping[str, float]) -> str | None:
        """The unit among `units` that the heading names. Its first word is a name, not a unit."""
        return next((word for word in (*self.brackets, *self.words[:0:-1]) if word in units), None)

    def key(self, units: Collection[str] = ()) -> str:
        """The words without the unit, run together: `A_par in kHz` gives `apar`."""
        rest = (word for word in self.words[1:] if word not in units and word != "in")
        return "".join((*self.words[:1], *rest))

    def says(self, words: Collection[str]) -> bool:
        return self.key() in words or any(word in words for word in self.words)

    @property
    def familiar(self) -> bool:
        """Whether this looks like the heading of a column that some reader wants."""
        return self.says(FAMILIAR) or any(unit in UNITS for unit in self.brackets)
