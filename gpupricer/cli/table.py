"""Results as a table for a terminal."""

from collections.abc import Callable, Sequence
from typing import Any

from gpupricer.result import GREEK_NAMES, Result, to_error_digits, with_error


def harmless(text: str) -> str:
    """Control characters as their escapes, so that a user's text cannot drive the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def aligned(columns: dict[str, list[str]], to_the_right: Sequence[str] = ()) -> str:
    """Columns under their headings. One with nothing in it is left out."""
    padded = []
    for heading, cells in columns.items():
        if any(cells):
            texts = [harmless(text) for text in (heading, *cells)]
            width = max(map(_width, texts))
            gaps = [" " * (width - _width(text)) for text in texts]
            texts = [
                gap + text if heading in to_the_right else text + gap for gap, text in zip(gaps, texts, strict=True)
            ]
            padded.append([texts[0], "-" * width, *texts[1:]])
    return "".join("  ".join(line).rstrip() + "\n" for line in zip(*padded, strict=True))


def _plain(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "|".join(map(_plain, value))
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def results_table(results: Sequence[Result], confidence: float) -> str:
    """Each figure has the digits that its error bar supports. Warnings and errors are numbered notes below."""
    if not results:
        return "no trades\n"
    notes: dict[str, int] = {}

    def column(text: Callable[[Any], str]) -> list[str]:
        return ["" if result.price is None else text(result) for result in results]

    def interval(result: Result) -> str:
        return " to ".join(to_error_digits(end, result.stderr) for end in result.confidence_interval(confidence) or ())

    def greek(name: str) -> Callable[[Result], str]:
        return lambda result: (
            with_error(result.greeks[name], (result.greeks_stderr or {}).get(name), 6) if result.greeks else ""
        )

    def marks(result: Result) -> str:
        texts = [f"error: {result.error}"] * bool(result.error) + result.warnings
        return " ".join(f"[{notes.setdefault(text, len(notes) + 1)}]" for text in texts)

    carried = dict.fromkeys(name for result in results for name in result.extra)
    figures = {
        "price": [
            "failed" if result.price is None else to_error_digits(result.price, result.stderr) for result in results
        ],
        "stderr": column(lambda result: "" if result.stderr is None else to_error_digits(result.stderr, result.stderr)),
        f"{100 * confidence:g}% interval": column(interval),
        "upper bound": column(
            lambda result: "" if result.upper_bound is None else with_error(result.upper_bound, result.upper_stderr)
        ),
        **{name: column(greek(name)) for name in GREEK_NAMES},
    }
    columns = {
        "id": [result.id or "" for result in results],
        # The space keeps a carried column apart from one of ours with the same name.
        **{f"{name} ": [_plain(result.extra.get(name)) for result in results] for name in carried},
        **figures,
        "method": column(lambda result: result.method),
        "backend": column(lambda result: result.backend + " fused" * result.fused),
        "paths": column(lambda result: f"{result.paths:,}" if result.paths else ""),
        "seconds": column(lambda result: f"{result.seconds:.3f}"),
        "notes": [marks(result) for result in results],
    }
    footer = "".join(f"[{number}] {harmless(text)}\n" for text, number in notes.items())
    return aligned(columns, [*figures, "paths", "seconds"]) + "\n" * bool(notes) + footer
